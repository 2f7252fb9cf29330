#pragma once

#include "services/channels/reliable_mailbox.hpp"
#include "services/channels/reliable_outbox.hpp"
#include "services/pubsub/topics.hpp"
#include "services/queues/queue_keeper.hpp"
#include "services/queues/queues.hpp"
#include "services/ranges/succession.hpp"
#include "services/store/hand_back.hpp"
#include "services/store/store_walk.hpp"
#include "services/streams/streams.hpp"

namespace chordd {

/// What a peer offers beyond plain messages: reliable channels, streams, topics, the store and queues.
struct Middleware {
  Middleware(Overlay& overlay, Profile& profile, const KnownPeers& known_peers,
             const SuperPeerList& super_peers, NameClaim& claim, Resolver& resolver, Outbox& outbox,
             Mailbox& mailbox)
      : channels(overlay, claim, resolver),
        reliable_outbox(overlay, channels),
        reliable_mailbox(overlay, channels, mailbox),
        streams(overlay, channels, mailbox),
        directory(overlay),
        enrolments(overlay, claim, resolver),
        topics(overlay, claim, enrolments, outbox),
        ledger(overlay.env, overlay.self),
        ring_time(overlay, profile),
        company(overlay),
        repair(overlay, ledger, ring_time, company),
        range_table(overlay, profile, ledger, ring_time),
        replica(overlay, profile, ledger, range_table),
        locator(overlay, super_peers, resolver),
        range_keeper({overlay, profile, super_peers, known_peers, ledger, ring_time, company, repair,
                      range_table, replica, locator}),
        range_reporter(overlay, range_table, replica),
        succession(overlay, ledger, ring_time, repair, range_table, replica, locator, range_keeper,
                   range_reporter),
        read_leases(overlay, ledger, ring_time, repair, range_table, locator),
        reader(overlay, repair, range_table, replica, locator, range_keeper, read_leases),
        writer(overlay, ledger, company, repair, range_table, replica, locator, range_keeper),
        queue_refresh(overlay, ledger, ring_time, range_table, locator, read_leases, reader),
        store_pages(overlay, known_peers, ring_time, repair, range_table, range_keeper, reader),
        replication(overlay, ledger, ring_time, company, range_keeper, read_leases, reader, writer,
                    queue_refresh, store_pages),
        hand_back(overlay, ledger, repair, range_table),
        store(overlay),
        store_walk(overlay, store),
        queue_keeper(overlay, ledger, locator, range_keeper, writer, queue_refresh, replication, directory,
                     enrolments, store),
        queues(overlay, claim, enrolments, store) {
    replica.written_by_other.connect([this] { repair.note_gap(); });
  }

  Channels channels;
  ReliableOutbox reliable_outbox;
  ReliableMailbox reliable_mailbox;
  Streams streams;

  Directory directory;
  Enrolments enrolments;
  Topics topics;

  Ledger ledger;
  RingTime ring_time;
  Company company;
  Repair repair;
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
  HandBack hand_back;
  Store store;
  StoreWalk store_walk;
  QueueKeeper queue_keeper;
  Queues queues;
};

}  // namespace chordd
