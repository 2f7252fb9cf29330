#include "services/ranges/holder_locator.hpp"

#include <algorithm>

#include "services/records/range_sync.hpp"

namespace chordd {
namespace {

constexpr std::size_t locations_remembered = 256;

}  // namespace

HolderLocator::HolderLocator(Overlay& overlay, const SuperPeerList& super_peers, Resolver& resolver)
    : overlay_(overlay), super_peers_(super_peers), resolver_(resolver), reported_(locations_remembered) {}

const Contact* HolderLocator::super_peer(PeerId peer) const {
  if (const PeerLinkState* remote = overlay_.links.linked(peer))
    return remote->super ? &remote->contact : nullptr;
  const std::vector<Contact>& successors = overlay_.ring.successors();
  if (const auto found = std::ranges::find(successors, peer, &Contact::id); found != successors.end())
    return &*found;
  const SuperPeer* listed = super_peers_.find(peer);
  return listed != nullptr ? &listed->contact : nullptr;
}

Rpc::Addressee HolderLocator::find(const Holder& holder) {
  const Contact* contact = holder.peer == overlay_.self.id() ? nullptr : super_peer(holder.peer);
  if (contact != nullptr && overlay_.links.usable(*contact)) return *contact;
  const Location* reported = reported_.find(holder.peer);
  return reported != nullptr ? *reported : Location{holder.ring_id, holder.peer};
}

void HolderLocator::seek(const Holder& holder) {
  const auto name = Name::parse(holder.name);
  if (!name || sought_.size() == locations_remembered || !sought_.insert(holder.peer).second) return;
  resolver_.resolve({*name}, overlay_.rpc.upkeep_timeout(),
                    [this, peer = holder.peer](const Result<Binding>& binding) {
                      sought_.erase(peer);
                      if (binding && binding->location.peer == peer) note(binding->location);
                    });
}

Duration HolderLocator::timeout(const Rpc::Addressee& addressee, std::size_t bytes) const {
  if (addressee.neighbour) return batch_timeout(overlay_);
  return overlay_.rpc.upkeep_timeout() + timing::on_slowest_link(bytes);
}

}  // namespace chordd
