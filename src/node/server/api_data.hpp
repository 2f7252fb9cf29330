#pragma once

#include <map>
#include <memory>
#include <set>

#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// One program's use of the store and the queues. When it goes, so do its leases.
class ApiData {
 public:
  explicit ApiData(Peer& peer) : peer_(peer) {}

  /// False if the request is about something else.
  bool handle(const api::Request& request, const Payload& payload, Duration timeout, const Respond& respond);
  /// Ends its waits, and gives its jobs back.
  void close();

 private:
  struct Taking {
    std::shared_ptr<void> pending;
    Respond respond;
  };

  void dispatch(const api::Request& request, const Payload& payload, Duration timeout,
                const Respond& respond);
  void put(const api::Put& request, const Payload& value, Duration timeout, chord::Consistency consistency,
           const Respond& respond);
  void push(const api::Push& request, const Payload& bundle, Duration timeout, chord::Consistency consistency,
            const Respond& respond);
  void take(const api::Take& request, Duration timeout, const Respond& respond);
  void settle(const api::Settle& request, Duration timeout, const Respond& respond);

  Peer& peer_;
  std::uint64_t takes_made_ = 0;
  std::map<std::uint64_t, Taking> takes_;
  std::set<std::uint64_t> leased_;
};

}  // namespace chordd
