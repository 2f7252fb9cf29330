#pragma once

#include "services/channels/reliable_mailbox.hpp"
#include "services/channels/reliable_outbox.hpp"
#include "services/messaging/subsystem.hpp"

namespace chordd {

/// Reliable messages and requests, over TLS from end to end.
struct ChannelsSubsystem {
  ChannelsSubsystem(Overlay& overlay, NamingSubsystem& naming, MessagingSubsystem& messaging)
      : sessions(overlay, naming.lease, naming.resolver),
        outbox(overlay, sessions),
        mailbox(overlay, sessions, messaging.mailbox) {}

  EndToEndSessions sessions;
  ReliableOutbox outbox;
  ReliableMailbox mailbox;
};

}  // namespace chordd
