#pragma once

#include "services/membership/super_peer_list.hpp"
#include "services/naming/resolver.hpp"
#include "services/ranges/range_state.hpp"

namespace chordd {

/// Finds the way to a holder, which may have moved or changed its role since its set was made.
class HolderLocator {
 public:
  HolderLocator(Overlay& overlay, const SuperPeerList& super_peers, Resolver& resolver);

  /// Over a link if it is a super peer that is thought to be alive. Otherwise by the ring, which says at once
  /// if nobody is there.
  Rpc::Addressee find(const Holder& holder);
  /// For a request that may carry or fetch records. A link reports its own failure, but the ring may not.
  Duration timeout(const Rpc::Addressee& addressee, std::size_t bytes) const;
  void note(const Location& location) { reported_.obtain(location.peer) = location; }
  /// Looks a missing holder up by its name. One that never heard of its place in a set makes no reports.
  void seek(const Holder& holder);

 private:
  const Contact* super_peer(PeerId peer) const;

  Overlay& overlay_;
  const SuperPeerList& super_peers_;
  Resolver& resolver_;
  LruMap<PeerId, Location> reported_;
  std::set<PeerId> sought_;
};

/// A ring neighbour, whose disk is not known.
inline Holder holder_at(const Contact& contact) {
  return {contact.id, 0, contact.ring_id, contact.name.text()};
}

}  // namespace chordd
