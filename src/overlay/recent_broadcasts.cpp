#include "overlay/recent_broadcasts.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {
constexpr std::size_t max_bytes = 4 * limits::mib;
}  // namespace

RecentBroadcasts::RecentBroadcasts(Environment& env, Links& links, EdgePeers& edge_peers)
    : env_(env), links_(links), trim_timer_(env.clock, [this] { trim(); }) {
  edge_peers.resumed.connect([this](PeerId peer, Duration connected_for) { replay(peer, connected_for); });
}

void RecentBroadcasts::keep(PeerId origin, Frame frame) {
  bytes_ += frame.weight();
  kept_.push_back({env_.now(), origin, std::move(frame)});
  trim();
}

void RecentBroadcasts::trim() {
  for (; !kept_.empty() && (bytes_ > max_bytes || env_.now() - kept_.front().time >= timing::broadcasts_kept);
       kept_.pop_front()) {
    bytes_ -= kept_.front().frame.weight();
  }
  if (!kept_.empty()) trim_timer_.by(kept_.front().time + timing::broadcasts_kept);
}

void RecentBroadcasts::replay(PeerId edge_peer, Duration connected_for) {
  for (const auto& [time, origin, frame] : kept_) {
    if (env_.now() - time <= connected_for && origin != edge_peer)
      links_.send(edge_peer, frame.header, frame.payload);
  }
}

}  // namespace chordd
