#pragma once

#include "services/hand_back.hpp"
#include "services/queue_keeper.hpp"
#include "services/queues.hpp"
#include "services/reliable_mailbox.hpp"
#include "services/reliable_outbox.hpp"
#include "services/streams.hpp"
#include "services/topics.hpp"

namespace chordd {

/// What a peer offers beyond plain messages: reliable channels, streams, topics, the store and queues.
struct Middleware {
  Middleware(Overlay& overlay, NameClaim& claim, Resolver& resolver, Outbox& outbox, Mailbox& mailbox)
      : channels(overlay, claim, resolver),
        reliable_outbox(overlay, channels),
        reliable_mailbox(overlay, channels, mailbox),
        streams(overlay, channels, mailbox),
        directory(overlay),
        enrolments(overlay, claim, resolver),
        topics(overlay, claim, enrolments, outbox),
        ledger(overlay.env, overlay.self),
        ring_time(overlay),
        company(overlay),
        repair(overlay, ledger, ring_time, company),
        replication(overlay, ledger, ring_time, company, repair),
        hand_back(overlay, ledger, repair),
        store(overlay),
        queue_keeper(overlay, ledger, repair, replication, directory, enrolments, store),
        queues(overlay, claim, enrolments, store) {}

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
  Replication replication;
  HandBack hand_back;
  Store store;
  QueueKeeper queue_keeper;
  Queues queues;
};

}  // namespace chordd
