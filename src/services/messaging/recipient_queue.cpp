#include "services/messaging/recipient_queue.hpp"

#include <algorithm>
#include <vector>

#include "core/invariant.hpp"
#include "core/text.hpp"
#include "services/messaging/mailbox.hpp"

namespace chordd {
namespace {
constexpr Backoff::Rule resend_rule{20ms, 500ms, 2};
constexpr Duration max_follow_up_pause = 1s;
constexpr int max_inquired = 4096;

/// How long an unknown name is looked up again. Across slow links, the binding of a peer that has just
/// started may still be on its way. Where answers come within a second, an unknown name fails at once.
Duration wait_for_new_name(const Overlay& overlay) {
  const Duration rto = overlay.rpc.rto();
  return rto <= 1s ? Duration::zero() : rto - 1s;
}

}  // namespace

Duration max_absence(const Overlay& overlay) {
  return overlay.env.settings.link_keepalive + 1s + 4 * overlay.rpc.rto();
}

RecipientQueue::RecipientQueue(Overlay& overlay, Resolver& resolver, Owner& owner, std::string text,
                               Recipient recipient)
    : overlay_(overlay),
      resolver_(resolver),
      owner_(owner),
      text_(std::move(text)),
      recipient_(std::move(recipient)),
      pause_timer_(overlay.env.clock, [this] { pump(); }),
      follow_up_timer_(overlay.env.clock, [this] { follow_up(); }),
      stranded_timer_(overlay.env.clock, [this] {
        give_up_if([this](const Slot& slot) { return stranded(slot); }, "restarted");
      }) {
  if (recipient_.location) {
    target_ = {*recipient_.location};
  } else if (const Binding* binding = resolver.cached(recipient_)) {
    target_ = {binding->location, binding->incarnation};
  }
  if (target_) state_ = State::Located;
}

void RecipientQueue::check_invariants() const {
  invariant((state_ == State::Located) == target_.has_value(),
            "a recipient has a target exactly while it is Located");
  invariant(state_ != State::Locating || lookup_in_flight_,
            "a recipient that is Locating is being looked up");
  invariant(unsent_.size() <= slots_.size(), "each unsent bundle has a slot");
}

std::string RecipientQueue::who() const {
  return named() || recipient_.location->peer != PeerId::None ? quote(text_)
                                                              : "the super peer for " + quote(text_);
}

bool RecipientQueue::prepare() {
  if (state_ == State::New) look_up();
  return state_ != State::Locating;
}

bool RecipientQueue::enqueue(std::uint64_t id, bool ordered) {
  if (ordered) ordered_.insert(ordered_.end(), id);
  if (slots_.empty()) {
    last_progress_ = overlay_.env.now();
    follow_up_backoff_.reset(overlay_.rpc.repeat_after());
  }
  Slot& slot = slots_[id];
  if (state_ == State::Located && unsent_.empty() && !guessed_) {
    mark_sent(slot);
    return true;
  }
  unsent_.insert(id);
  if (!pause_timer_.running()) pause_timer_.soon();
  return false;
}

void RecipientQueue::mark_sent(Slot& slot) {
  invariant(state_ == State::Located && !stranded(slot),
            "a bundle that may have arrived goes to no other incarnation");
  if (slot.copies_in_flight++ > 0) ++overlay_.env.counters.bundles_resent;
  slot.incarnation = target_->incarnation;
  slot.peer = target_->location.peer;
  slot.round = round_;
  slot.first_sent = std::min(slot.first_sent, overlay_.env.now());
  if (named() && !follow_up_timer_.running()) follow_up_timer_.after(follow_up_backoff_.pause());
}

void RecipientQueue::pump() {
  check_invariants();
  if (unsent_.empty() || pause_timer_.running()) return;
  if (!overlay_.self.location()) return pause();
  if (state_ == State::New) {
    resolver_.guess(recipient_, [weak = weak_from_this()](const Binding& binding) {
      if (const auto queue = weak.lock()) queue->on_guessed(binding);
    });
  }
  if (state_ != State::Located) return look_up();
  const auto is_under_way = [this](const auto& entry) { return !unsent_.contains(entry.first); };
  if (guessed_ && std::ranges::any_of(slots_, is_under_way)) return;
  guessed_ = false;
  for (const std::uint64_t id : std::exchange(unsent_, {})) {
    if (stranded(slots_.at(id))) continue;
    mark_sent(slots_.at(id));
    owner_.transmit(id, *this);
  }
}

void RecipientQueue::pause() {
  pause_timer_.within(resend_backoff_.pause());
  resend_backoff_.grow(resend_rule);
}

void RecipientQueue::look_up() {
  if (lookup_in_flight_) return;
  lookup_in_flight_ = true;
  if (state_ == State::New) state_ = State::Locating;
  resolver_.resolve(recipient_, overlay_.rpc.upkeep_timeout(), [weak = weak_from_this()](const auto& found) {
    if (const auto queue = weak.lock()) queue->on_looked_up(found);
  });
}

void RecipientQueue::on_guessed(const Binding& binding) {
  if (state_ != State::Locating) return;
  state_ = State::Located;
  target_ = {binding.location, binding.incarnation};
  owner_.on_looked_up();
  pump();
  guessed_ = true;
}

void RecipientQueue::on_looked_up(const Result<Binding>& binding) {
  lookup_in_flight_ = false;
  if (state_ == State::Locating) {
    state_ = State::Missing;
    owner_.on_looked_up();
  }
  if (!binding) {
    const ErrorCode code = binding.error().code;
    const bool definite = code == ErrorCode::UnknownName || code == ErrorCode::WrongIdentity;
    // While the old location still takes frames, it is the better witness.
    if (code == ErrorCode::UnknownName) unknown_since_ = std::min(unknown_since_, overlay_.env.now());
    const bool early =
        code == ErrorCode::UnknownName && overlay_.env.now() - unknown_since_ < wait_for_new_name(overlay_);
    if (!definite || state_ == State::Located || early) return pause();
    // What may have arrived before the recipient went is not to be called undelivered.
    give_up_if([](const Slot& slot) { return slot.copies_in_flight > 0; }, "has gone");
    return fail_all(binding.error());
  }
  unknown_since_ = never;
  const bool moved = !target_ || target_->location != binding->location;
  if (!moved && target_->incarnation == binding->incarnation) guessed_ = false;
  state_ = State::Located;
  target_ = {binding->location, binding->incarnation};
  if (absent_ && absent_->second != binding->location) absent_.reset();

  for (auto& [id, slot] : slots_) {
    if (!stranded(slot)) continue;
    if (binding->location.peer == slot.peer && binding->begun_by < slot.first_sent) {
      // If this incarnation still runs, no other has since the first copy left. The binding may be an old
      // one, though, so the copies stay at large for any further incarnation.
      slot.incarnation = binding->incarnation;
      unsent_.insert(id);
    } else {
      stranded_timer_.within(4 * overlay_.rpc.rto());
    }
  }
  if (moved) inquire();
  pump();
}

void RecipientQueue::give_up_if(const std::function<bool(const Slot&)>& condition,
                                std::string_view recipient_did) {
  const auto keep_alive = shared_from_this();
  std::vector<std::uint64_t> ids;
  for (const auto& [id, slot] : slots_) {
    if (condition(slot)) ids.push_back(id);
  }
  for (const std::uint64_t id : ids) {
    settle(id, make_error(ErrorCode::Unreachable, "{} {}; the message may not have arrived", who(),
                          recipient_did));
  }
}

void RecipientQueue::follow_up_soon() {
  if (slots_.empty() || !named()) return;
  last_progress_ = TimePoint::min();
  follow_up_timer_.soon();
}

void RecipientQueue::ask_for_receipts() {
  if (named() && state_ == State::Located) inquire();
}

void RecipientQueue::follow_up() {
  if (slots_.empty()) return;
  if (const TimePoint due = last_progress_ + follow_up_backoff_.pause(); overlay_.env.now() < due)
    return follow_up_timer_.at(due);
  follow_up_backoff_.grow({overlay_.rpc.repeat_after(), max_follow_up_pause, 1.5});
  follow_up_timer_.after(follow_up_backoff_.pause());
  look_up();
  if (state_ == State::Located) inquire();
}

void RecipientQueue::inquire() {
  wire::Inquiry inquiry;
  for (const auto& [id, slot] : slots_) {
    if (!unsent_.contains(id) && !stranded(slot) && inquiry.ids_size() < max_inquired) inquiry.add_ids(id);
  }
  if (inquiry.ids().empty()) return;
  inquiry.set_run(overlay_.self.run());
  inquiry.set_round(++round_);
  wire::Header header = header_for<wire::Inquiry>();
  header.set_data(true);
  inquiry.SerializeToString(header.mutable_meta());
  address_to(header, location(), incarnation());
  overlay_.router.send(std::move(header), {});
}

void RecipientQueue::on_fate(std::uint64_t id, wire::Fate fate, const wire::Receipts& receipts) {
  const std::uint64_t round = receipts.round();
  const auto slot = slots_.find(id);
  if (slot == slots_.end()) return;
  if (fate == wire::FATE_STALE) {
    if (!named() || receipts.incarnation() != slot->second.incarnation) return;
    if (round == 0 && slot->second.copies_in_flight > 0) --slot->second.copies_in_flight;
    unsent_.insert(id);
    if (target_ && target_->incarnation != slot->second.incarnation) return pump();
    return on_absent();
  }
  absent_.reset();
  resend_backoff_.reset();
  if (fate != wire::FATE_MISSING) last_receipted_ = std::max(last_receipted_, id);
  if (fate != wire::FATE_MISSING)
    return settle(id, fate == wire::FATE_DELIVERED ? Result<void>() : outcome_of(fate, who()));
  if (named() && slot->second.round < round) unsent_.insert(id);
  pause_timer_.soon();
}

void RecipientQueue::on_bounce(std::uint64_t id, const wire::Bounce& bounce) {
  const auto slot = slots_.find(id);
  if (slot == slots_.end() || bounce.target().tag() != slot->second.incarnation) return;
  if (bounce.reason() == wire::Bounce::FORBIDDEN) return settle(id, refusal_in(bounce));
  const bool nobody_there = bounce.reason() == wire::Bounce::NOBODY_THERE;
  if (!named()) {
    if (!nobody_there)
      return settle(id, Error{ErrorCode::Overloaded, "the way there is congested or broken"});
    return settle(id, make_error(ErrorCode::Unreachable, "no peer is at {}", quote(text_)));
  }
  if (slot->second.copies_in_flight > 0) --slot->second.copies_in_flight;
  unsent_.insert(id);
  if (!nobody_there) return pause();
  const bool has_moved = target_ && target_->location.ring_id != RingId{bounce.target().ring_id()};
  if (has_moved) return pump();
  on_absent();
}

void RecipientQueue::on_inquiry_bounced(const wire::Bounce& bounce) {
  const Location tried{RingId{bounce.target().ring_id()}, PeerId{bounce.target().peer_id()}};
  if (named() && !idle() && bounce.reason() == wire::Bounce::NOBODY_THERE && target_ &&
      target_->location == tried)
    on_absent();
}

void RecipientQueue::on_seen_at(const Location& location) {
  if (!named() || !target_ || target_->location.peer != location.peer || target_->location == location)
    return;
  target_->location = location;
  resolver_.forget(recipient_.name);
}

void RecipientQueue::on_absent() {
  if (state_ != State::Located) return;
  const TimePoint now = overlay_.env.now();
  if (!absent_) absent_ = {now, target_->location};
  state_ = State::Missing;
  target_.reset();
  resolver_.forget(recipient_.name);
  if (now - absent_->first < max_absence(overlay_)) return pause();
  fail_all(make_error(ErrorCode::Unreachable, "{} is unreachable: it has stopped or is cut off", who()));
}

void RecipientQueue::on_deadline(std::uint64_t id) {
  const auto slot = slots_.find(id);
  if (slot == slots_.end()) return;
  const char* outcome = slot->second.copies_in_flight > 0 ? "the message may or may not have arrived"
                        : absent_                         ? "it is not where its name points"
                                                          : "it could not be found";
  settle(id, make_error(ErrorCode::TimedOut, "timed out waiting for {}; {}", who(), outcome));
}

void RecipientQueue::settle(std::uint64_t id, const Result<void>& fate) {
  const auto keep_alive = shared_from_this();
  if (slots_.erase(id) == 0) return;
  unsent_.erase(id);
  ordered_.erase(id);
  if (fate) last_progress_ = overlay_.env.now();
  if (guessed_ && !unsent_.empty() && !pause_timer_.running()) pause_timer_.soon();
  owner_.settle(id, *this, fate);
}

void RecipientQueue::fail_all(const Error& error) {
  const auto keep_alive = shared_from_this();
  while (!slots_.empty()) settle(slots_.begin()->first, error);
}

}  // namespace chordd
