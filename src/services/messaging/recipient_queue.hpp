#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "core/backoff.hpp"
#include "proto/messaging.pb.h"
#include "services/naming/resolver.hpp"

namespace chordd {

/// How long a peer may be missing from where its name points before it counts as unreachable. It covers an
/// edge peer that notices the loss of its super peer later than the ring does.
Duration max_absence(const Overlay& overlay);

/// The bundles under way to one recipient: finds it, sends them in order, and follows up until each has a
/// fate.
///
/// A bundle that may have arrived is only ever sent again to the same incarnation, which remembers it. So
/// resending never delivers twice.
class RecipientQueue : public std::enable_shared_from_this<RecipientQueue> {
 public:
  class Owner {
   public:
    virtual ~Owner() = default;
    virtual void transmit(std::uint64_t id, RecipientQueue& queue) = 0;
    virtual void settle(std::uint64_t id, const RecipientQueue& queue, const Result<void>& fate) = 0;
    virtual void on_looked_up() = 0;
  };

  /// A recipient with a location has no incarnation to go by, so nothing is sent to it twice.
  RecipientQueue(Overlay& overlay, Resolver& resolver, Owner& owner, std::string text, Recipient recipient);

  const std::string& text() const { return text_; }
  /// Valid in Owner::transmit, and after `enqueue` has returned true.
  const Location& location() const { return target_->location; }
  std::uint64_t incarnation() const { return target_->incarnation; }
  /// The last bundle before that one whose fate is open, and the last that has a receipt; zero for none.
  std::uint64_t unsettled_before(std::uint64_t id) const {
    const auto next = ordered_.lower_bound(id);
    return next == ordered_.begin() ? 0 : *std::prev(next);
  }
  std::uint64_t last_receipted() const { return last_receipted_; }
  bool was_sent_to(std::uint64_t id, PeerId peer) const {
    const auto slot = slots_.find(id);
    return slot != slots_.end() && slot->second.peer == peer;
  }
  bool is_absent() const { return absent_.has_value(); }
  bool idle() const { return slots_.empty(); }

  /// Begins the first lookup. True once that has ended, however it went.
  bool prepare();
  /// Takes a bundle on. If true, the caller sends it now; otherwise the queue has it sent later.
  bool enqueue(std::uint64_t id, bool ordered);
  void on_fate(std::uint64_t id, wire::Fate fate, const wire::Receipts& receipts);
  void on_bounce(std::uint64_t id, const wire::Bounce& bounce);
  void on_inquiry_bounced(const wire::Bounce& bounce);
  /// The recipient has said over a direct link where it is.
  void on_seen_at(const Location& location);
  void on_deadline(std::uint64_t id);
  /// This peer has moved, so what was under way may be lost.
  void follow_up_soon();
  void ask_for_receipts();

 private:
  /// What is known of where the recipient is. Invariant: there is a target exactly in Located.
  enum class State {
    /// Nobody has asked yet.
    New,
    /// The first lookup is in flight.
    Locating,
    /// Bundles are sent. A lookup may be in flight all the same, to check that.
    Located,
    /// It was not found, or is not where it was. Bundles wait, and it is looked up again after pauses.
    Missing,
  };

  struct Target {
    Location location;
    std::uint64_t incarnation = 0;
  };

  struct Slot {
    /// Copies sent that have not come back, and so may have arrived.
    int copies_in_flight = 0;
    PeerId peer = PeerId::None;
    std::uint64_t incarnation = 0;
    std::uint64_t round = 0;
    TimePoint first_sent = never;
  };

  bool named() const { return !recipient_.location; }
  /// It may have reached an earlier incarnation, so it must not go to this one unless every copy comes back.
  bool stranded(const Slot& slot) const {
    return target_ && slot.copies_in_flight > 0 && slot.incarnation != target_->incarnation;
  }
  void check_invariants() const;
  std::string who() const;
  void mark_sent(Slot& slot);
  void pump();
  void look_up();
  void on_looked_up(const Result<Binding>& binding);
  void on_guessed(const Binding& binding);
  void on_absent();
  void pause();
  void follow_up();
  void inquire();
  void give_up_if(const std::function<bool(const Slot&)>& condition, std::string_view recipient_did);
  void settle(std::uint64_t id, const Result<void>& fate);
  void fail_all(const Error& error);

  Overlay& overlay_;
  Resolver& resolver_;
  Owner& owner_;
  std::string text_;
  Recipient recipient_;

  State state_ = State::New;
  std::optional<Target> target_;
  bool lookup_in_flight_ = false;
  /// Bundles have gone where a hint pointed. Later ones wait until that is confirmed or those are back, or
  /// they could overtake them.
  bool guessed_ = false;
  std::map<std::uint64_t, Slot> slots_;
  /// Invariant: each has a slot.
  std::set<std::uint64_t> unsent_;
  /// The slots whose bundles must arrive in their order.
  std::set<std::uint64_t> ordered_;
  std::uint64_t last_receipted_ = 0;
  /// Counts inquiries, so that the answer to an old one does not undo a resend.
  std::uint64_t round_ = 0;
  /// Since when, and from where, the recipient has been missing.
  std::optional<std::pair<TimePoint, Location>> absent_;
  TimePoint unknown_since_ = never;
  Backoff resend_backoff_;
  Backoff follow_up_backoff_;
  TimePoint last_progress_;
  Timer pause_timer_;
  Timer follow_up_timer_;
  Timer stranded_timer_;
};

}  // namespace chordd
