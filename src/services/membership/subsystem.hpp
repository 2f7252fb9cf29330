#pragma once

#include "services/discovery/subsystem.hpp"
#include "services/membership/membership.hpp"
#include "services/nat/subsystem.hpp"

namespace chordd {

/// This peer's place in the network, and the list of the other super peers.
struct MembershipSubsystem {
  MembershipSubsystem(Overlay& overlay, PersistentState& persistent_state, DiscoverySubsystem& discovery,
                      NatSubsystem& nat)
      : super_peers(overlay, persistent_state.first_version()),
        id_allocator(overlay, super_peers),
        own(overlay, persistent_state, discovery.bootstrap, nat.reachability, id_allocator) {
    discovery.bootstrap.listed = [this](PeerId peer) { return super_peers.has(peer); };
    super_peers.lost.connect([&discovery](const Contact& contact) { discovery.bootstrap.miss(contact.id); });
  }

  SuperPeerList super_peers;
  RingIdAllocator id_allocator;
  Membership own;
};

}  // namespace chordd
