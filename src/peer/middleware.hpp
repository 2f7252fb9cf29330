#pragma once

#include "services/channels/reliable_mailbox.hpp"
#include "services/channels/reliable_outbox.hpp"
#include "services/pubsub/topics.hpp"
#include "services/queues/queue_client.hpp"
#include "services/queues/queue_server.hpp"
#include "services/ranges/succession.hpp"
#include "services/store/handoff.hpp"
#include "services/store/store_walk.hpp"
#include "services/streams/streams.hpp"

namespace chordd {

/// What a peer offers beyond plain messages: reliable channels, streams, topics, the store and queues.
struct Middleware {
  Middleware(Overlay& overlay, PersistentState& persistent_state, const KnownPeers& known_peers,
             const SuperPeerList& super_peers, NameLease& name_lease, Resolver& resolver, Outbox& outbox,
             Mailbox& mailbox)
      : channels(overlay, name_lease, resolver),
        reliable_outbox(overlay, channels),
        reliable_mailbox(overlay, channels, mailbox),
        streams(overlay, channels, mailbox),
        subscription_registry(overlay),
        subscription_client(overlay, name_lease, resolver),
        topics(overlay, name_lease, subscription_client, outbox),
        local_store(overlay.env, overlay.self),
        version_clock(overlay, persistent_state),
        quorum_guard(overlay),
        anti_entropy(overlay, local_store, version_clock, quorum_guard),
        range_table(overlay, persistent_state, local_store, version_clock),
        replica(overlay, persistent_state, local_store, range_table),
        locator(overlay, super_peers, resolver),
        range_keeper({overlay, persistent_state, super_peers, known_peers, local_store, version_clock,
                      quorum_guard, anti_entropy, range_table, replica, locator}),
        range_reporter(overlay, range_table, replica),
        succession(overlay, local_store, version_clock, anti_entropy, range_table, replica, locator,
                   range_keeper, range_reporter),
        read_leases(overlay, local_store, version_clock, anti_entropy, range_table, locator),
        reader(overlay, anti_entropy, range_table, replica, locator, range_keeper, read_leases),
        writer(overlay, local_store, quorum_guard, anti_entropy, range_table, replica, locator, range_keeper),
        queue_refresh(overlay, local_store, version_clock, range_table, locator, read_leases, reader),
        store_pages(overlay, known_peers, version_clock, anti_entropy, range_table, range_keeper, reader),
        replication(overlay, local_store, version_clock, quorum_guard, range_keeper, read_leases, reader,
                    writer, queue_refresh, store_pages),
        handoff(overlay, local_store, anti_entropy, range_table),
        store(overlay),
        store_walk(overlay, store),
        queue_server(overlay, local_store, locator, range_keeper, writer, queue_refresh, replication,
                     subscription_registry, subscription_client, store),
        queues(overlay, name_lease, subscription_client, store) {
    replica.written_by_other.connect([this] { anti_entropy.note_gap(); });
  }

  EndToEndSessions channels;
  ReliableOutbox reliable_outbox;
  ReliableMailbox reliable_mailbox;
  Streams streams;

  SubscriptionRegistry subscription_registry;
  SubscriptionClient subscription_client;
  Topics topics;

  LocalStore local_store;
  VersionClock version_clock;
  QuorumGuard quorum_guard;
  AntiEntropy anti_entropy;
  RangeTable range_table;
  Replica replica;
  HolderLocator locator;
  RangeKeeper range_keeper;
  RangeReporter range_reporter;
  Succession succession;
  ReadLeases read_leases;
  QuorumReader reader;
  QuorumWriter writer;
  QueueRefresh queue_refresh;
  StorePages store_pages;
  Replication replication;
  Handoff handoff;
  StoreClient store;
  StoreWalk store_walk;
  QueueServer queue_server;
  QueueClient queues;
};

}  // namespace chordd
