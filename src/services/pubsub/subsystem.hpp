#pragma once

#include "services/messaging/subsystem.hpp"
#include "services/pubsub/topics.hpp"

namespace chordd {

/// Topics, and the leased subscriptions that workers at a queue use too.
struct PubSubSubsystem {
  PubSubSubsystem(Overlay& overlay, NamingSubsystem& naming, MessagingSubsystem& messaging)
      : registry(overlay),
        client(overlay, naming.lease, naming.resolver),
        topics(overlay, naming.lease, client, messaging.outbox) {}

  SubscriptionRegistry registry;
  SubscriptionClient client;
  Topics topics;
};

}  // namespace chordd
