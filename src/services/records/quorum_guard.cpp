#include "services/records/quorum_guard.hpp"

#include <algorithm>

#include "proto/stored.pb.h"

namespace chordd {
namespace {

constexpr const char* quorum_guard_key = "company";
constexpr Duration max_reforming = 30s;
constexpr std::size_t max_missing = 64;

}  // namespace

QuorumGuard::QuorumGuard(Overlay& overlay)
    : overlay_(overlay),
      env_(overlay.env),
      reforming_until_(env_.now() + max_reforming),
      timer_(env_.clock, [this] { review(); }) {
  chord::stored::Company stored;
  if (parse(stored, env_.storage.load(quorum_guard_key))) remembered_ = stored.super_peers();
  if (remembered_ > 1) missing_[PeerId::None] = env_.now() + env_.settings.store_alone_after;
  overlay.links.lost.connect([this](PeerId peer) { on_lost(peer); });
  overlay.ring.changed.connect([this] { review(); });
  // The uplink may have forgotten its super peer by the time that the loss is heard of here.
  overlay.uplink.gained.connect([this](const Contact& contact) {
    super_peer_ = contact.id;
    missing_.erase(contact.id);
  });
  overlay.links.greeted.connect([this](const Greeting& greeting) {
    if (greeting.super || greeting.contact.id != super_peer_) return;
    super_peer_ = PeerId::None;
  });
}

bool QuorumGuard::reforming() const {
  return missing_.contains(PeerId::None) && present() + 1 < remembered_ && env_.now() < reforming_until_;
}

/// One that leaves in good order says first that it is no super peer, and so is no neighbour by now.
void QuorumGuard::on_lost(PeerId peer) {
  const Ring& ring = overlay_.ring;
  const bool neighbour =
      contains(ring.successors(), peer) || (ring.predecessor() && ring.predecessor()->id == peer);
  if ((!neighbour && peer != super_peer_) || !overlay_.links.is_super(peer)) return;
  if (missing_.size() == max_missing)
    missing_.erase(std::ranges::min_element(missing_, {}, [](const auto& entry) { return entry.second; }));
  missing_[peer] = env_.now() + env_.settings.store_alone_after;
  if (!neighbour) remembered_ = std::max(remembered_, overlay_.uplink.alternatives().size() + 2);
  timer_.soon();
}

void QuorumGuard::review() {
  const Ring& ring = overlay_.ring;
  if (!ring.member()) return;
  const std::size_t size = std::min(present(), Ring::shortest_list + 1);
  std::erase_if(missing_, [&](const auto& entry) {
    const auto& [peer, until] = entry;
    const bool back = peer == PeerId::None
                          ? size >= remembered_
                          : contains(ring.successors(), peer) && overlay_.links.linked(peer) != nullptr;
    return back || env_.now() >= until;
  });
  for (const auto& [peer, until] : missing_) timer_.by(until);
  if (reforming()) timer_.by(reforming_until_);

  remembered_ = complete() ? size : std::max(remembered_, size);
  chord::stored::Company stored;
  stored.set_super_peers(static_cast<std::uint32_t>(remembered_));
  env_.storage.save(quorum_guard_key, stored.SerializeAsString());
  changed();
}

}  // namespace chordd
