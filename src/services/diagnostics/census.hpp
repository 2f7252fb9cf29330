#pragma once

#include "chord/status.hpp"
#include "services/selection/adviser.hpp"

namespace chord::wire {
class AskRoll;
}

namespace chordd {

chord::Coordinate describe(const Coordinate& coordinate);

/// Lists the whole network, by asking each super peer for its edge peers.
class Census {
 public:
  Census(Overlay& overlay, SuperPeerList& super_peers, const Adviser& adviser);

  /// Each super peer, in ring order, followed by its edge peers. One that does not answer soon has none.
  void take(Duration timeout, const Callback<std::vector<chord::Member>>& done);

 private:
  void on_ask(const Caller& caller, const wire::AskRoll& question);
  void call_roll(const std::vector<Contact>& supers, Duration timeout,
                 const Callback<std::vector<chord::Member>>& done);

  Overlay& overlay_;
  SuperPeerList& super_peers_;
  const Adviser& adviser_;
};

}  // namespace chordd
