#pragma once

#include "services/membership/subsystem.hpp"
#include "services/naming/subsystem.hpp"
#include "services/ranges/succession.hpp"
#include "services/records/subsystem.hpp"

namespace chordd {

/// Who holds each range of records, and how a range passes to other holders.
struct RangesSubsystem {
  RangesSubsystem(Overlay& overlay, PersistentState& persistent_state, DiscoverySubsystem& discovery,
                  MembershipSubsystem& membership, NamingSubsystem& naming, RecordsSubsystem& records)
      : table(overlay, persistent_state, records.local_store, records.version_clock),
        replica(overlay, persistent_state, records.local_store, table),
        locator(overlay, membership.super_peers, naming.resolver),
        keeper({overlay, persistent_state, membership.super_peers, discovery.known_peers, records.local_store,
                records.version_clock, records.quorum_guard, records.anti_entropy, table, replica, locator}),
        reporter(overlay, table, replica),
        succession(overlay, records.local_store, records.version_clock, records.anti_entropy, table, replica,
                   locator, keeper, reporter) {
    replica.written_by_other.connect([&records] { records.anti_entropy.note_gap(); });
  }

  RangeTable table;
  Replica replica;
  HolderLocator locator;
  RangeKeeper keeper;
  RangeReporter reporter;
  Succession succession;
};

}  // namespace chordd
