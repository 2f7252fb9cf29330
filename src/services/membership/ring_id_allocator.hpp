#pragma once

#include <deque>
#include <optional>
#include <vector>

#include "proto/spsa.pb.h"
#include "services/membership/super_peer_list.hpp"

namespace chordd {

struct RingPlace {
  RingId id;
  Coordinate coordinate;
};

/// Proximity identifier selection: near the middle of the gap from which the fingers would be nearest. Only
/// gaps at least half as wide as the widest are considered, or IDs would pile up. The ring must not be empty.
RingId choose_ring_id(std::vector<RingPlace> ring, const Coordinate& joiner, Random& random);

/// Hands out ring IDs. The owner of ID 0 does it for all, so that simultaneous joiners get different gaps.
class RingIdAllocator {
 public:
  RingIdAllocator(Overlay& overlay, const SuperPeerList& super_peers);

  /// Through any super peer. Without an ID in the answer, the peer keeps the one that it drew.
  void ask(const Contact& helper, const std::function<void(std::optional<RingId>)>& done);

 private:
  struct Promised {
    PeerId peer = PeerId::None;
    RingPlace place;
    TimePoint until;
  };

  void on_ask(const Caller& caller, const wire::AskPlace& question);
  std::optional<RingId> place_for(PeerId peer, const Coordinate& coordinate);

  Overlay& overlay_;
  const SuperPeerList& super_peers_;
  /// Handed out, but perhaps not in the list yet.
  std::deque<Promised> promised_;
};

}  // namespace chordd
