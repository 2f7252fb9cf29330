#include "overlay/successor_copies.hpp"

namespace chordd {

SuccessorCopies::SuccessorCopies(Overlay& overlay, std::function<void(const Contact&)> send_whole_copy)
    : overlay_(overlay),
      send_whole_copy_(std::move(send_whole_copy)),
      timer_(overlay.env.clock, [this] { refresh(); }) {
  const auto copy_again = [this](PeerId peer) {
    if (holders_.erase(peer) > 0) refresh_soon();
  };
  overlay.links.interrupted.connect(copy_again);
  overlay.links.vacated.connect(copy_again);
  overlay.ring.changed.connect([this] {
    if (!overlay_.ring.member()) forget();
  });
}

void SuccessorCopies::refresh() {
  std::map<PeerId, Hold> holders;
  for (const Contact& successor : overlay_.ring.successors()) {
    if (holders.size() == count) break;
    if (!overlay_.links.usable(successor)) continue;
    holders[successor.id] = overlay_.links.hold(successor, Watch::Loosely);
    if (!holders_.contains(successor.id)) send_whole_copy_(successor);
  }
  holders_ = std::move(holders);
}

}  // namespace chordd
