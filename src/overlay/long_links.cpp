#include "overlay/long_links.hpp"

#include <algorithm>

namespace chordd {
namespace {

/// Lets the ring settle, and keeps a lookup that fails from being repeated at once.
constexpr Duration review_delay = 250ms;
constexpr Duration renewal_period = 5min;
constexpr int max_ids = 128;

std::vector<RingId> decode_ids(const google::protobuf::RepeatedField<std::uint64_t>& values) {
  std::vector<RingId> ids;
  ids.reserve(static_cast<std::size_t>(std::min(values.size(), max_ids)));
  for (int i = 0; i < std::min(values.size(), max_ids); ++i) ids.push_back(RingId{values[i]});
  return ids;
}

}  // namespace

LongLinks::LongLinks(Environment& env, Self& self, Links& links, Ring& ring)
    : env_(env),
      self_(self),
      links_(links),
      ring_(ring),
      policy_(LongLinkPolicy::make(env.settings, env.random)),
      traits_(policy_->traits()),
      review_timer_(env.clock, [this] { review(); }),
      renewal_timer_(env.clock, [this] { on_renewal(); }),
      lookahead_timer_(env.clock, [this] { share_lookahead(); }) {
  links.on(this, &LongLinks::on_long_link);
  links.on(this, &LongLinks::on_refusal);
  links.on(this, &LongLinks::on_lookahead);
  links.vacated.connect([this](PeerId peer) { on_vacated(peer); });
  links.interrupted.connect([this](PeerId peer) { on_interrupted(peer); });
  links.revived.connect([this](const Contact& contact) { on_interrupted(contact.id); });
  ring.changed.connect([this] {
    if (ring_.member()) {
      review_timer_.within(review_delay);
    } else {
      review();
    }
  });
  ring.arc_moved.connect([this](RingId) {
    for (auto& [peer, link] : incoming_) refuse_foreign(link);
  });
  ring.acquaintances = [this]() -> const std::vector<Contact>& { return contacts_; };
}

const std::vector<RingId>& LongLinks::beyond(PeerId neighbour) const {
  static const std::vector<RingId> unknown;
  const auto found = beyond_.find(neighbour);
  return found == beyond_.end() ? unknown : found->second;
}

void LongLinks::review() {
  std::vector<RingId> targets;
  if (ring_.member() && !ring_.alone()) {
    targets = policy_->targets(
        {ring_.arc_start(), self_.ring_id(), ring_.successors().front().ring_id, ring_.estimated_size()});
    if (!renewal_timer_.running()) renewal_timer_.after(env_.random.jitter(renewal_period));
  }
  if (!ring_.member()) incoming_.clear();
  std::erase_if(slots_, [&](const auto& slot) { return std::ranges::count(targets, slot.first) == 0; });
  for (const RingId target : targets) {
    const Slot& slot = slots_[target];
    if (!slot.owner && !slot.searching && !ring_.owns(target)) search(target);
  }
  update_outgoing();
}

void LongLinks::search(RingId target) {
  slots_[target].searching = true;
  find_owner(target, [this, target](const Result<Contact>& owner) {
    const auto slot = slots_.find(target);
    if (slot == slots_.end()) return;
    slot->second.searching = false;
    if (!owner || !links_.usable(*owner))
      return review_timer_.within(ring_.stabilize_period() + review_delay);
    slot->second.owner = *owner;
    update_outgoing();
  });
}

void LongLinks::update_outgoing() {
  std::map<PeerId, Link> wanted;
  for (const auto& [target, slot] : slots_) {
    if (slot.owner) wanted.try_emplace(slot.owner->id, Link{*slot.owner}).first->second.ids.push_back(target);
  }
  for (auto& [peer, link] : wanted) {
    link.hold = links_.hold(link.contact, Watch::Loosely);
    const auto old = outgoing_.find(peer);
    if (old == outgoing_.end() || old->second.ids != link.ids) announce(peer, link.ids);
  }
  for (const auto& [peer, link] : outgoing_) {
    if (!wanted.contains(peer) && links_.linked(peer) != nullptr) announce(peer, {});
  }
  outgoing_ = std::move(wanted);
  update_contacts();
}

void LongLinks::update_contacts() {
  std::vector<Contact> contacts;
  contacts.reserve(outgoing_.size());
  for (const auto& [peer, link] : outgoing_) contacts.push_back(link.contact);
  for (const auto& [peer, link] : incoming_) {
    if (traits_.both_ways && !outgoing_.contains(peer)) contacts.push_back(link.contact);
  }
  std::erase_if(beyond_, [&](const auto& entry) { return !links_to(entry.first); });
  if (contacts == contacts_) return;
  contacts_ = std::move(contacts);
  if (traits_.lookahead) lookahead_timer_.within(4 * review_delay);
  changed();
}

void LongLinks::announce(PeerId peer, const std::vector<RingId>& ids) {
  wire::LongLink message;
  for (const RingId id : ids) message.add_ids(id.value);
  links_.send(peer, message);
}

void LongLinks::refuse(PeerId peer, const std::vector<RingId>& ids, bool full) {
  wire::LongLinkRefusal message;
  for (const RingId id : ids) message.add_ids(id.value);
  message.set_full(full);
  links_.send(peer, message);
}

void LongLinks::refuse_foreign(Link& link) {
  const auto foreign = std::ranges::stable_partition(link.ids, [&](RingId id) { return ring_.owns(id); });
  if (foreign.empty()) return;
  refuse(link.contact.id, {foreign.begin(), foreign.end()}, false);
  link.ids.erase(foreign.begin(), foreign.end());
}

void LongLinks::on_long_link(const Contact& from, const wire::LongLink& message) {
  const bool known = incoming_.erase(from.id) > 0;
  Link link{from, decode_ids(message.ids())};
  refuse_foreign(link);
  if (!link.ids.empty() && incoming_.size() >= traits_.max_incoming) {
    refuse(from.id, link.ids, true);
  } else if (!link.ids.empty() && links_.is_super(from.id)) {
    link.hold = links_.hold(from, Watch::Loosely);
    link.expires = env_.now() + 3 * renewal_period;
    incoming_.emplace(from.id, std::move(link));
    if (traits_.lookahead && !known) lookahead_timer_.within(4 * review_delay);
  }
  update_contacts();
}

void LongLinks::on_refusal(const Contact& from, const wire::LongLinkRefusal& message) {
  for (const RingId id : decode_ids(message.ids())) {
    const auto slot = slots_.find(id);
    if (slot == slots_.end() || !slot->second.owner || slot->second.owner->id != from.id) continue;
    slot->second.owner.reset();
    if (message.full()) policy_->refused(id);
  }
  update_outgoing();
  review_timer_.within(message.full() ? ring_.stabilize_period() : review_delay);
}

void LongLinks::on_vacated(PeerId peer) {
  if (incoming_.erase(peer) == 0 && !outgoing_.contains(peer)) return;
  for (auto& [target, slot] : slots_) {
    if (slot.owner && slot.owner->id == peer) slot.owner.reset();
  }
  update_outgoing();
  review_timer_.within(review_delay);
}

void LongLinks::on_interrupted(PeerId peer) {
  if (const auto link = outgoing_.find(peer); link != outgoing_.end()) announce(peer, link->second.ids);
}

void LongLinks::on_renewal() {
  std::erase_if(incoming_, [&](const auto& entry) { return entry.second.expires < env_.now(); });
  for (const auto& [peer, link] : outgoing_) announce(peer, link.ids);
  if (traits_.lookahead) lookahead_timer_.soon();
  review();
}

void LongLinks::share_lookahead() {
  if (ring_.successors().empty()) return;
  wire::Lookahead message;
  message.add_ring_ids(ring_.successors().front().ring_id.value);
  message.add_ring_ids(ring_.successors().back().ring_id.value);
  for (const Contact& contact : contacts_) message.add_ring_ids(contact.ring_id.value);
  for (const auto& [peer, link] : outgoing_) links_.send(peer, message);
  for (const auto& [peer, link] : incoming_) {
    if (!outgoing_.contains(peer)) links_.send(peer, message);
  }
}

void LongLinks::on_lookahead(const Contact& from, const wire::Lookahead& message) {
  if (traits_.lookahead && contains(contacts_, from.id)) beyond_[from.id] = decode_ids(message.ring_ids());
}

}  // namespace chordd
