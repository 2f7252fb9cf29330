#pragma once

#include "services/records/anti_entropy.hpp"

namespace chordd {

/// The versioned records on this peer's disk, and their repair in the background.
struct RecordsSubsystem {
  RecordsSubsystem(Overlay& overlay, PersistentState& persistent_state)
      : local_store(overlay.env, overlay.self),
        version_clock(overlay, persistent_state),
        quorum_guard(overlay),
        anti_entropy(overlay, local_store, version_clock, quorum_guard) {}

  LocalStore local_store;
  VersionClock version_clock;
  QuorumGuard quorum_guard;
  AntiEntropy anti_entropy;
};

}  // namespace chordd
