#pragma once

#include "services/pubsub/subsystem.hpp"
#include "services/queues/queue_client.hpp"
#include "services/queues/queue_server.hpp"
#include "services/store/subsystem.hpp"

namespace chordd {

/// Queues of jobs: the owner's side, and the workers'.
struct QueuesSubsystem {
  QueuesSubsystem(Overlay& overlay, NamingSubsystem& naming, PubSubSubsystem& pubsub,
                  RecordsSubsystem& records, RangesSubsystem& ranges, StoreSubsystem& store)
      : server(overlay, records.local_store, ranges.locator, ranges.keeper, store.writer, store.queue_refresh,
               store.replication, pubsub.registry, pubsub.client, store.client),
        client(overlay, naming.lease, pubsub.client, store.client) {}

  QueueServer server;
  QueueClient client;
};

}  // namespace chordd
