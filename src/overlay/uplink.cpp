#include "overlay/uplink.hpp"

#include <algorithm>

namespace chordd {
namespace {
constexpr std::size_t max_alternatives = 16;
/// Bounds one attempt, which grows by the alternatives of those that refuse.
constexpr std::size_t max_tried = 64;
constexpr Duration ask_stagger = 300ms;
constexpr Duration attach_again = 2s;
constexpr Duration no_room_believed = 1min;
constexpr Duration former_kept = 10s;
}  // namespace

Uplink::Uplink(Environment& env, Self& self, Links& links)
    : env_(env),
      self_(self),
      links_(links),
      ask_timer_(env.clock, [this] { ask_next(); }),
      former_timer_(env.clock, [this] { drop_former(); }) {
  links.on(this, &Uplink::on_attachment);
  links.lost.connect([this](PeerId peer) {
    // A frozen super peer must not wake believing that this one is still attached.
    const bool concerned = is_current(peer) || asked_.contains(peer) || peer == former_;
    if (concerned && links_.linked(peer) == nullptr) links_.drop(peer);
    on_gone(peer);
  });
  links.vacated.connect([this](PeerId peer) {
    if (standby_ && standby_->id == peer) drop_standby();
    if (asked_.contains(peer)) on_gone(peer);
  });
  links.interrupted.connect([this](PeerId peer) { on_interrupted(peer); });
  links.greeted.connect([this](const Greeting& greeting) {
    if (is_current(greeting.contact.id) && greeting.super) current_->name = greeting.contact.name;
    // It has left the ring, and what it said about that may have been lost.
    if (is_current(greeting.contact.id) && !greeting.super && !attaching()) move_on();
  });
}

void Uplink::attach(const std::vector<Contact>& candidates) {
  if (by_choice_ || !attaching()) tried_.clear();
  by_choice_ = false;
  candidates_.insert(candidates_.end(), candidates.begin(), candidates.end());
  candidates_.resize(std::min(candidates_.size(), max_tried));
  ask_timer_.within(asked_.empty() ? Duration::zero() : ask_stagger);
}

void Uplink::move_to(const Contact& super_peer) {
  if (!current_ || attaching()) return;
  attach({super_peer});
  by_choice_ = true;
}

void Uplink::set_standby(const Contact& super_peer) {
  standby_ = super_peer;
  standby_hold_ = links_.hold(super_peer, Watch::Loosely);
}

void Uplink::drop_standby() {
  standby_.reset();
  standby_hold_ = {};
}

wire::Attach Uplink::request() const {
  wire::Attach message;
  message.set_by_choice(by_choice_);
  if (connected_since_ != never) {
    message.set_connected_ms(whole_ms<std::uint32_t>(std::min<Duration>(env_.now() - connected_since_, 1h)));
  }
  return message;
}

void Uplink::ask_next() {
  while (!candidates_.empty()) {
    const Contact candidate = std::move(candidates_.front());
    candidates_.pop_front();
    const bool fresh = std::ranges::count(tried_, candidate.id) == 0 && tried_.size() < max_tried;
    if (!fresh || is_current(candidate.id) || !links_.usable(candidate)) continue;
    tried_.push_back(candidate.id);
    if (former_ == candidate.id) former_ = PeerId::None;
    asked_[candidate.id] = links_.hold(candidate, Watch::Closely);
    links_.send(candidate, request());
    return ask_timer_.after(ask_stagger + 4 * links_.typical_rtt());
  }
  if (asked_.empty()) {
    if (current_ && !links_.is_super(current_->id)) return on_gone(current_->id);
    return announce_change();
  }
  // An answer is lost unannounced if the other side has given this peer up meanwhile.
  for (const auto& [peer, hold] : asked_) on_interrupted(peer);
  ask_timer_.after(attach_again + 4 * links_.typical_rtt());
}

void Uplink::stop_asking() {
  by_choice_ = false;
  candidates_.clear();
  ask_timer_.cancel();
  // Behind the Attach, whether or not that has left yet.
  for (const auto& [peer, hold] : std::exchange(asked_, {})) links_.send(peer, wire::Detach());
}

void Uplink::on_attachment(const Contact& from, const wire::Attachment& message) {
  if (!is_current(from.id) && !asked_.contains(from.id)) {
    // A Detach was lost, or overtaken on another link.
    if (message.state() != wire::Attachment::REFUSED && from.id != former_) say_detach(from.id);
    return;
  }
  no_room_until_ = !current_ && message.full() ? env_.now() + no_room_believed : TimePoint::min();
  std::vector<Contact> alternatives = decode_contacts(message.alternatives(), max_alternatives);
  if (message.state() != wire::Attachment::ATTACHED && !is_current(from.id)) {
    if (!by_choice_) candidates_.insert(candidates_.end(), alternatives.begin(), alternatives.end());
    return on_gone(from.id);
  }
  if (message.state() == wire::Attachment::ATTACHED || !alternatives.empty()) {
    alternatives_ = std::move(alternatives);
  }
  if (message.state() == wire::Attachment::MOVE_ON) return move_on();
  if (message.state() != wire::Attachment::ATTACHED) return on_gone(from.id);
  if (is_current(from.id)) return announce_change();

  Hold hold = std::move(asked_.extract(from.id).mapped());
  stop_asking();
  if (standby_ && standby_->id == from.id) drop_standby();
  const std::optional<Contact> old = std::exchange(current_, from);
  hold_ = std::move(hold);
  connected_since_ = std::min(connected_since_, env_.now());
  if (old) {
    drop_former();
    former_ = old->id;
    former_timer_.after(former_kept);
    lost(*old);
  }
  gained(from);
  announce_change();
}

void Uplink::announce_change() {
  self_.set_super_peer(current_ ? std::optional(current_->ring_id) : std::nullopt);
  changed();
}

void Uplink::move_on() {
  std::vector<Contact> candidates = alternatives_;
  env_.random.shuffle(candidates);  // So that a super peer's edge peers spread out.
  if (standby_) candidates.insert(candidates.begin(), *standby_);
  attach(candidates);
}

void Uplink::on_gone(PeerId peer) {
  if (peer == former_) former_ = PeerId::None;
  if (asked_.erase(peer) > 0) ask_timer_.soon();
  if (!is_current(peer)) return;
  const Contact old = *std::exchange(current_, std::nullopt);
  hold_ = {};
  move_on();
  lost(old);
  announce_change();
}

void Uplink::on_interrupted(PeerId peer) {
  if (is_current(peer) || asked_.contains(peer)) links_.send(peer, request());
}

void Uplink::release_former() {
  // A peer that has entered the ring gets broadcasts from its old super peer until its predecessors know of
  // it.
  if (former_ != PeerId::None) former_timer_.within(50ms + (super_peer() ? 4 : 20) * links_.typical_rtt());
}

void Uplink::drop_former() {
  say_detach(std::exchange(former_, PeerId::None));
}

void Uplink::say_detach(PeerId peer) {
  if (links_.linked(peer) != nullptr) links_.send(peer, wire::Detach());
}

void Uplink::step_off() {
  stop_asking();
  drop_standby();
  if (!current_) return;
  drop_former();
  const Contact old = *std::exchange(current_, std::nullopt);
  hold_ = {};
  former_ = old.id;
  former_timer_.after(former_kept);
  lost(old);
  announce_change();
}

void Uplink::detach() {
  step_off();
  drop_former();
  connected_since_ = never;
}

}  // namespace chordd
