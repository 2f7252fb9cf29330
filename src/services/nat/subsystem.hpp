#pragma once

#include "services/nat/dial_back.hpp"
#include "services/nat/direct_links.hpp"

namespace chordd {

/// Finds out who can dial this peer, and opens direct links between edge peers.
struct NatSubsystem {
  explicit NatSubsystem(Overlay& overlay)
      : reachability(overlay),
        dial_back(overlay),
        detector(overlay),
        direct_links(overlay, reachability, detector) {
    detector.moved.connect([this] { reachability.doubt(); });
  }

  Reachability reachability;
  DialBack dial_back;
  NatDetector detector;
  DirectLinks direct_links;
};

}  // namespace chordd
