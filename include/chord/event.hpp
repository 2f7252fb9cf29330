#pragma once

#include <string>

#include "chord/message.hpp"
#include "chord/status.hpp"

namespace chord {

/// Later versions may add kinds.
enum class EventKind {
  Joined,           ///< This peer is in a network, for the first time or again.
  Left,             ///< It has left, or lost the network.
  SuperPeerGained,  ///< As an edge peer, it attached to `peer`.
  SuperPeerLost,    ///< It is no longer attached to `peer`.
  EdgePeerNew,      ///< `peer` attached to this super peer.
  EdgePeerLost,     ///< `peer` is no longer attached.
  RingPeerNew,      ///< This super peer learnt of the super peer `peer`.
  RingPeerLost,     ///< `peer` has gone from the ring.
  DuplicateId,      ///< Another peer has this one's ring ID; it draws a new one.
  NameConflict,     ///< Another key holds the name in `peer`, which this peer wanted.
  SelfChanged,      ///< This peer's name, role, ring ID or address changed.
  Undeliverable,    ///< A message given to Node::post without a callback came back.
};

struct Event {
  EventKind kind = EventKind::Joined;
  /// The peer concerned, which may be this one. Not set for Undeliverable.
  PeerInfo peer;
  /// For Undeliverable: whom the message missed and why, and the message.
  Failure failure;
  std::string channel;
  std::string payload;
};

}  // namespace chord
