#pragma once

#include <cstddef>
#include <list>

#include "overlay/edge_peers.hpp"

namespace chordd {

/// A super peer's last broadcasts, for edge peers that come over from one that failed. They drop what they
/// have.
class RecentBroadcasts {
 public:
  RecentBroadcasts(Environment& env, Links& links, EdgePeers& edge_peers);

  /// The frame is ready to be sent to an edge peer.
  void keep(PeerId origin, Frame frame);

 private:
  struct Kept {
    TimePoint time;
    PeerId origin = PeerId::None;
    Frame frame;
  };

  void replay(PeerId edge_peer, Duration connected_for);
  void trim();

  Environment& env_;
  Links& links_;
  std::list<Kept> kept_;
  std::size_t bytes_ = 0;
  Timer trim_timer_;
};

}  // namespace chordd
