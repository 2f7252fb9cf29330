#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "net/descriptor.hpp"
#include "net/event_loop.hpp"
#include "peer/peer.hpp"

namespace chordd {

class ApiSession;

/// The programs that use one peer, each over a socket of its own.
class ApiServer {
 public:
  ApiServer(EventLoop& loop, Peer& peer);
  ApiServer(const ApiServer&) = delete;
  ApiServer& operator=(const ApiServer&) = delete;
  ~ApiServer();

  void serve(Descriptor socket);

 private:
  friend class ApiSession;

  Acceptance deliver(const Delivery& delivery);
  void review();

  EventLoop& loop_;
  Peer& peer_;
  std::vector<std::shared_ptr<ApiSession>> sessions_;
  /// Of all programs together, including those that have gone.
  std::size_t bytes_under_way_ = 0;
  Timer review_timer_;
};

}  // namespace chordd
