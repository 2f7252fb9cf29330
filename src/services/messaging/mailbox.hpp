#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <utility>

#include "chord/message.hpp"
#include "core/lru_map.hpp"
#include "proto/messaging.pb.h"
#include "services/naming/name_lease.hpp"

namespace chordd {

/// A well-formed bundle that has arrived. Valid during the call.
struct Delivery {
  std::string_view from;
  std::string_view channel;
  chord::Scope scope = chord::Scope::Unicast;
  const Payload& bundle;
  /// It is to be taken by all of its listeners, or for now by none.
  bool reliable = false;
  /// Of a request, or of the offer of a stream.
  std::uint64_t token = 0;
};

/// What a fate other than FATE_STALE and FATE_MISSING means to the sender.
Result<void> outcome_of(wire::Fate fate, const std::string& who);

/// From worst to best.
enum class Acceptance {
  NoListener,
  Overloaded,
  /// Taken, but the listener is falling behind, so the sender should be slowed until `resume`.
  Strained,
  Taken,
};

/// What has become of a bundle.
struct Reception {
  /// FATE_UNKNOWN: it is delivered, but its receipt is held back until Mailbox::resume is called with this
  /// key.
  wire::Fate fate = wire::FATE_NO_LISTENER;
  std::string held_for{};
};

/// Receives plain messages: hands each bundle over once, and tells its sender what became of it.
class Mailbox {
 public:
  Mailbox(Overlay& overlay, const NameLease& name_lease);

  /// Checks a bundle and hands it to the listeners. FATE_UNKNOWN means that they are strained.
  wire::Fate hand_over(const Delivery& delivery);
  /// Sends the receipts that were held back for a strained listener. For a channel, the key is its name.
  void resume(std::string_view source);
  /// Sends the receipts that were being gathered.
  void flush();

  std::function<Acceptance(const Delivery&)> deliver;
  /// In its place for Scope::Topic. The sender and the channel have been checked.
  std::function<Reception(const wire::Envelope&, std::string_view channel, const Payload&)>
      deliver_publications;
  Signal<std::string_view> resumed;

 private:
  /// A peer and one of its runs.
  using SenderId = PeerNumber;

  struct Sender {
    RingId ring_id;
    /// Bundles below this are never delivered, whether they have been or not.
    std::uint64_t floor = 0;
    std::uint64_t last_publication = 0;
    /// Unknown while the receipt is held back.
    std::map<std::uint64_t, wire::Fate> fates;
    TimePoint last_heard;
  };

  struct Held {
    SenderId sender;
    std::uint64_t id = 0;
    std::string source;
    TimePoint until;
  };

  struct Gathered {
    RingId ring_id;
    wire::Receipts receipts;
    std::size_t bytes = 0;
  };

  void on_bundle(const Arrival& arrival);
  void on_broadcast(const wire::Spread& spread, const Payload& bundle);
  void on_inquiry(const Arrival& arrival);
  bool addressed_here(const Arrival& arrival) const;
  Sender& sender(const SenderId& id);
  Reception accept(const wire::Envelope& envelope, const Payload& bundle);
  void acknowledge(const SenderId& sender, RingId ring_id, std::uint64_t id, wire::Fate fate,
                   std::size_t bytes, bool prompt);
  void release(const std::function<bool(const Held&)>& due);
  void sweep();

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  PeerNumberMap<Sender> senders_;
  std::map<SenderId, Gathered> gathered_;
  std::deque<Held> held_;
  Timer flush_timer_;
  Timer held_timer_;
  Timer sweep_timer_;
};

}  // namespace chordd
