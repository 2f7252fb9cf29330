#pragma once

#include "chord/status.hpp"
#include "services/selection/selection_server.hpp"

namespace chord::wire {
class AskRoll;
}

namespace chordd {

chord::Coordinate describe(const Coordinate& coordinate);

/// Lists the whole network, by asking each super peer for its edge peers.
class MemberQuery {
 public:
  MemberQuery(Overlay& overlay, SuperPeerList& super_peers, const SelectionServer& selection_server);

  /// Each super peer, in ring order, followed by its edge peers. One that does not answer soon has none.
  void take(Duration timeout, const Callback<std::vector<chord::Member>>& done);

 private:
  void on_ask(const Caller& caller, const wire::AskRoll& question);
  void call_roll(const std::vector<Contact>& supers, Duration timeout,
                 const Callback<std::vector<chord::Member>>& done);

  Overlay& overlay_;
  SuperPeerList& super_peers_;
  const SelectionServer& selection_server_;
};

}  // namespace chordd
