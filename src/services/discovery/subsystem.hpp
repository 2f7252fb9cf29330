#pragma once

#include "services/discovery/bootstrap.hpp"

namespace chordd {

/// Finds the network, at the start and whenever this peer is cut off from it.
struct DiscoverySubsystem {
  explicit DiscoverySubsystem(Overlay& overlay) : known_peers(overlay), bootstrap(overlay, known_peers) {}

  KnownPeers known_peers;
  Bootstrap bootstrap;
};

}  // namespace chordd
