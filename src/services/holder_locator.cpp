#include "services/holder_locator.hpp"

#include <algorithm>

#include "services/reconciliation.hpp"

namespace chordd {
namespace {

constexpr std::size_t locations_remembered = 256;
constexpr double slowest_bytes_per_second = 16'000;

}  // namespace

HolderLocator::HolderLocator(Overlay& overlay, const SuperPeerList& super_peers)
    : overlay_(overlay), super_peers_(super_peers), reported_(locations_remembered) {}

const Contact* HolderLocator::super_peer(PeerId peer) const {
  if (const Remote* remote = overlay_.links.linked(peer)) return remote->super ? &remote->contact : nullptr;
  const std::vector<Contact>& successors = overlay_.ring.successors();
  if (const auto found = std::ranges::find(successors, peer, &Contact::id); found != successors.end())
    return &*found;
  const SuperPeer* listed = super_peers_.find(peer);
  return listed != nullptr ? &listed->contact : nullptr;
}

Requests::Addressee HolderLocator::find(const Holder& holder) {
  const Contact* contact = holder.peer == overlay_.self.id() ? nullptr : super_peer(holder.peer);
  if (contact != nullptr && overlay_.links.usable(*contact)) return *contact;
  const Location* reported = reported_.find(holder.peer);
  return reported != nullptr ? *reported : Location{holder.ring_id, holder.peer};
}

Duration HolderLocator::timeout(const Requests::Addressee& addressee, std::size_t bytes) const {
  if (addressee.neighbour) return batch_timeout(overlay_);
  return overlay_.requests.upkeep_timeout() +
         scaled(1s, static_cast<double>(bytes) / slowest_bytes_per_second);
}

}  // namespace chordd
