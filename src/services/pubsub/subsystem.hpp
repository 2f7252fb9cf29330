#pragma once

#include "services/messaging/subsystem.hpp"
#include "services/pubsub/dispatcher.hpp"

namespace chordd {

/// Topics, and the directory that workers at a queue use too.
struct PubSubSubsystem {
  PubSubSubsystem(Overlay& overlay, NamingSubsystem& naming, MessagingSubsystem& messaging)
      : registry(overlay),
        client(overlay, naming.lease, naming.resolver),
        announcer(overlay, naming.lease, client),
        remote(overlay, naming.lease, client),
        fanout(overlay, messaging.outbox),
        first_release(overlay, announcer, remote),
        first_release_topics(overlay, naming.lease, client, fanout),
        subscriptions(overlay, announcer, remote, first_release, first_release_topics),
        dispatcher(overlay, naming.lease, messaging.mailbox, subscriptions, remote, fanout, first_release,
                   first_release_topics) {}

  SubscriptionRegistry registry;
  SubscriptionClient client;
  InterestAnnouncer announcer;
  RemoteInterests remote;
  Fanout fanout;
  FirstReleaseWatch first_release;
  FirstReleaseTopics first_release_topics;
  Subscriptions subscriptions;
  Dispatcher dispatcher;
};

}  // namespace chordd
