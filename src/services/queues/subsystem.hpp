#pragma once

#include "services/queues/batch_server.hpp"
#include "services/queues/queue_admin.hpp"
#include "services/queues/queue_client.hpp"
#include "services/queues/queue_requests.hpp"

namespace chordd {

/// Queues of jobs: the owner's side, and then the callers'.
struct QueuesSubsystem {
  QueuesSubsystem(Overlay& overlay, NamingSubsystem& naming, PubSubSubsystem& pubsub,
                  RecordsSubsystem& records, RangesSubsystem& ranges, StoreSubsystem& store)
      : server(overlay, records, ranges, store, pubsub),
        admin(overlay, server, records.version_clock, ranges.keeper, store.writer),
        batches(overlay, server, records, ranges.keeper, store),
        held(overlay, naming.lease, store.client),
        client(overlay, naming.lease, pubsub.client, store.client, held),
        requests(overlay, store.client) {}

  QueueServer server;
  QueueAdmin admin;
  BatchServer batches;
  HeldJobs held;
  QueueClient client;
  QueueRequests requests;
};

}  // namespace chordd
