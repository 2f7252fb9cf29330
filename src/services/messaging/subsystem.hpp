#pragma once

#include "services/messaging/mailbox.hpp"
#include "services/messaging/outbox.hpp"
#include "services/naming/subsystem.hpp"

namespace chordd {

/// Plain messages, with their receipts.
struct MessagingSubsystem {
  MessagingSubsystem(Overlay& overlay, NamingSubsystem& naming)
      : outbox(overlay, naming.lease, naming.resolver), mailbox(overlay, naming.lease) {}

  Outbox outbox;
  Mailbox mailbox;
};

}  // namespace chordd
