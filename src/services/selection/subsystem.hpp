#pragma once

#include "services/membership/subsystem.hpp"
#include "services/naming/subsystem.hpp"
#include "services/selection/promotion.hpp"
#include "services/selection/step_down.hpp"
#include "services/selection/super_peer_selector.hpp"

namespace chordd {

/// Chord-SPSA: which peers are super peers, and which of them each edge peer attaches to.
struct SelectionSubsystem {
  SelectionSubsystem(Overlay& overlay, DiscoverySubsystem& discovery, NatSubsystem& nat,
                     MembershipSubsystem& membership, NamingSubsystem& naming)
      : selector(overlay, membership.own, nat.reachability, discovery.known_peers),
        server(overlay, membership.super_peers),
        promotion(overlay, server, membership.super_peers),
        step_down(overlay, membership.own, server, membership.super_peers, naming.registry,
                  nat.reachability) {}

  SuperPeerSelector selector;
  SelectionServer server;
  Promotion promotion;
  StepDown step_down;
};

}  // namespace chordd
