#pragma once

#include <map>
#include <memory>
#include <set>

#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// One program's use of the queues. When it goes, so do its leases and its batches that have no name.
class ApiQueues {
 public:
  explicit ApiQueues(Peer& peer) : peer_(peer) {}

  /// False if the request is about something else.
  bool handle(const api::Request& request, const Payload& payload, Duration timeout, const Respond& respond);
  void close();

 private:
  struct Taking {
    std::shared_ptr<void> pending;
    Respond respond;
  };

  /// What outlasts the program, for the answers that come after it has gone.
  struct Belongings {
    bool closed = false;
    std::set<std::uint64_t> leased;
    /// Each with its queue.
    std::set<std::pair<std::string, std::uint64_t>> batches;
  };

  void dispatch(const api::Request& request, const Payload& payload, Duration timeout,
                const Respond& respond);
  Result<std::uint32_t> tries_for(std::string_view queue, std::uint32_t asked) const;
  void push(const api::Push& request, const Payload& bundle, Duration timeout, chord::Consistency consistency,
            const Respond& respond);
  Result<std::uint64_t> worker_at(const std::string& queue, unsigned slots);
  void take(const api::Take& request, Duration timeout, const Respond& respond);
  void settle(const api::Settle& request, const Payload& payload, Duration timeout, const Respond& respond);
  void adopt(const api::Jobs& request, const Respond& respond);
  void is_withdrawn(std::uint64_t token, const Respond& respond);
  void give_up_all(wire::Settle::Verdict verdict, Duration timeout, const Callback<void>& done);
  void submit(const std::string& queue, const Payload& payload, Duration timeout, const Respond& respond);
  void collect(const std::string& queue, const Payload& payload, Duration timeout, const Respond& respond);
  void purge(const api::Purge& request, Duration timeout, const Respond& respond);

  Peer& peer_;
  std::uint64_t takes_made_ = 0;
  std::map<std::uint64_t, Taking> takes_;
  /// Its ID as a worker at each queue.
  std::map<std::string, std::uint64_t> workers_;
  std::shared_ptr<Belongings> own_ = std::make_shared<Belongings>();
};

}  // namespace chordd
