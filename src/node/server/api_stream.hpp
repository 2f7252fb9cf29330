#pragma once

#include <memory>

#include "net/connection.hpp"
#include "node/server/respond.hpp"
#include "peer/peer.hpp"
#include "services/streams/stream_end.hpp"

namespace chordd {

/// The stream that a program's connection carries, if it has one. The connection's own queues are its flow
/// control.
class ApiStream {
 public:
  /// `changed` is called when `ready` or `is_reset` may have.
  ApiStream(Peer& peer, Connection& connection, std::function<void()> changed)
      : peer_(peer), connection_(connection), changed_(std::move(changed)) {}
  ApiStream(const ApiStream&) = delete;
  ApiStream& operator=(const ApiStream&) = delete;
  ~ApiStream();

  void open(const api::Send& request, Duration timeout, const Respond& respond);
  void accept(std::uint64_t token, const Respond& respond);
  void open_port(const api::Port& request, Duration timeout, const Respond& respond);
  void accept_port(std::uint64_t token, const Respond& respond);
  /// It is a port's and has failed, which its program is to notice even while it does not read.
  bool is_reset() const { return is_port_ && failed_; }
  /// Takes a write, a finish or a confirmation. False if the program is writing in vain, and the connection
  /// is to be closed so that it notices.
  bool carry(const api::Request& request, const Payload& payload);
  bool ready() const { return !end_ || end_->ready(); }
  void on_written();

 private:
  void become_port();
  void adopt_accepted(const Result<std::shared_ptr<StreamEnd>>& end, const Respond& respond);
  void adopt(std::shared_ptr<StreamEnd> end);
  api::Response description() const;
  void tell(const api::Response& response, const Payload& payload = {});

  Peer& peer_;
  Connection& connection_;
  std::function<void()> changed_;
  std::shared_ptr<StreamEnd> end_;
  std::optional<Respond> opening_;
  bool held_up_ = false;
  bool settled_ = false;
  bool failed_ = false;
  bool is_port_ = false;
};

}  // namespace chordd
