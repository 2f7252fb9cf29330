#pragma once

#include "services/ranges/subsystem.hpp"
#include "services/store/handoff.hpp"
#include "services/store/replication.hpp"
#include "services/store/store_walk.hpp"

namespace chordd {

/// Reads and writes of records: the owner's side, and then the caller's.
struct StoreSubsystem {
  StoreSubsystem(Overlay& overlay, DiscoverySubsystem& discovery, RecordsSubsystem& records,
                 RangesSubsystem& ranges)
      : read_leases(overlay, records.local_store, records.version_clock, records.anti_entropy, ranges.table,
                    ranges.locator),
        reader(overlay, records.anti_entropy, ranges.table, ranges.replica, ranges.locator, ranges.keeper,
               read_leases),
        writer(overlay, records.local_store, records.quorum_guard, records.anti_entropy, ranges.table,
               ranges.replica, ranges.locator, ranges.keeper),
        queue_refresh(overlay, records.local_store, records.version_clock, ranges.table, ranges.locator,
                      read_leases, reader),
        pages(overlay, discovery.known_peers, records.version_clock, records.anti_entropy, ranges.table,
              ranges.keeper, reader),
        replication(overlay, records.local_store, records.version_clock, records.quorum_guard, ranges.keeper,
                    read_leases, reader, writer, queue_refresh, pages),
        handoff(overlay, records.local_store, records.anti_entropy, ranges.table),
        client(overlay, records.version_clock),
        walk(overlay, client) {}

  ReadLeases read_leases;
  QuorumReader reader;
  QuorumWriter writer;
  QueueRefresh queue_refresh;
  StorePages pages;
  Replication replication;
  Handoff handoff;
  StoreClient client;
  StoreWalk walk;
};

}  // namespace chordd
