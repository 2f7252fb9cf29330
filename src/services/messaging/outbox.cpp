#include "services/messaging/outbox.hpp"

#include <set>

#include "core/destination.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

using chord::Scope;

constexpr Duration outbox_sweep_period = 10s;

wire::Unheld unheld_of(const chord::Destination& to) {
  if (to.scope == Scope::Key) return wire::UNHELD_SUCCESSOR;
  return to.scope == Scope::RingId ? static_cast<wire::Unheld>(to.unheld) : wire::UNHELD_BOUNCE;
}
static_assert(static_cast<int>(chord::Unheld::Successor) == wire::UNHELD_SUCCESSOR);

/// The sender has asked not to be told if nobody is there, so silence is no failure and not waited out.
bool may_vanish(const chord::Destination& to) {
  return unheld_of(to) == wire::UNHELD_DROP;
}

wire::Spread spread_of(const chord::Destination& to) {
  wire::Spread spread = to.scope == Scope::Range ? spread_over({{to.first}, {to.last}}) : spread_everywhere();
  spread.set_super_peers_only(to.scope == Scope::Supers);
  if (to.scope == Scope::Local) spread.set_task(wire::Spread::LOCAL);
  if (to.scope == Scope::Limit) spread.set_task(wire::Spread::COUNT);
  spread.set_limit(to.count);
  return spread;
}

bool has_publications(const SendRequest& request) {
  return request.to.scope == Scope::Topic && request.topic.empty();
}

/// Every recipient gets the whole envelope, so only those are listed that differ from the usual.
void note_predecessors(std::uint64_t id, const std::vector<RecipientQueue*>& queues,
                       wire::Envelope& envelope) {
  for (const RecipientQueue* queue : queues)
    envelope.set_after(std::max(envelope.after(), queue->unsettled_before(id)));
  for (const RecipientQueue* queue : queues) {
    const std::uint64_t own = queue->unsettled_before(id);
    if (own == envelope.after() || (own == 0 && queue->last_receipted() == envelope.after())) continue;
    envelope.add_other_peers(raw(queue->location().peer));
    envelope.add_other_afters(own);
  }
}

}  // namespace

Outbox::Outbox(Overlay& overlay, NameLease& name_lease, Resolver& resolver)
    : overlay_(overlay),
      name_lease_(name_lease),
      resolver_(resolver),
      launch_timer_(overlay.env.clock, [this] { launch_waiting(); }),
      sweep_timer_(overlay.env.clock, [this] { sweep(); }) {
  overlay.router.on_kind(wire::Receipts::KIND, [this](const Arrival& arrival) { on_receipts(arrival); });
  overlay.router.on_bounce(wire::Envelope::KIND, [this](const wire::Bounce& bounce) { on_bounce(bounce); });
  overlay.router.on_bounce(wire::Inquiry::KIND, [this](const wire::Bounce& bounce) {
    // Apart from the table, which a receipt's callback may add to.
    std::vector<std::shared_ptr<RecipientQueue>> queues;
    for (const auto& [text, queue] : queues_) {
      if (!queue->idle()) queues.push_back(queue);
    }
    for (const auto& queue : queues) queue->on_inquiry_bounced(bounce);
  });
  name_lease.changed.connect([this] { launch_timer_.soon(); });
  overlay.self.moved.connect([this] {
    launch_timer_.soon();
    for (const auto& [text, queue] : queues_) queue->follow_up_soon();
  });
}

void Outbox::send(SendRequest request, Done done) {
  const std::uint64_t id = next_id_++;
  request.bundle = request.bundle.owned();
  PendingSend& pending =
      pending_.try_emplace(id, std::move(request), overlay_.env.clock, [this, id] { on_deadline(id); })
          .first->second;
  pending.done = std::move(done);
  pending.deadline = overlay_.env.now() + pending.request.timeout;
  pending.deadline_timer.at(pending.deadline);
  waiting_.push_back(id);
  // It is about to fail, which must not happen inside this call.
  if (obstacle_to(pending.request)) return launch_timer_.soon();
  launch_waiting();
}

void Outbox::ask_for_receipts() {
  for (const auto& [text, queue] : queues_) queue->ask_for_receipts();
}

std::optional<Error> Outbox::obstacle_to(const SendRequest& request) const {
  if (overlay_.roster.is_limited(overlay_.self.id()) && is_broadcast(request.to.scope))
    return Error{ErrorCode::Refused, "a limited member cannot broadcast"};
  return name_lease_.problem();
}

void Outbox::launch_waiting() {
  if (launching_) return;
  launching_ = true;
  for (; !waiting_.empty(); waiting_.pop_front()) {
    const std::uint64_t id = waiting_.front();
    const auto pending = pending_.find(id);
    if (pending == pending_.end()) continue;
    if (const auto obstacle = obstacle_to(pending->second.request)) {
      fail(id, *obstacle);
      continue;
    }
    if (!name_lease_.held() || !overlay_.self.location()) break;
    choose_queues(pending->second);
    if (!gathered(pending->second)) break;
    launch(id, pending->second);
  }
  launching_ = false;
}

void Outbox::choose_queues(PendingSend& pending) {
  const chord::Destination& to = pending.request.to;
  if (!pending.queues.empty() || is_broadcast(to.scope)) return;
  gather_until_ = never;
  Owner& owner = *this;
  if (to.scope == Scope::Key || to.scope == Scope::RingId) {
    const RingId id = to.scope == Scope::Key ? RingId::of(to.names.front()) : RingId{to.first};
    const std::string text = to.scope == Scope::Key ? to.names.front() : id.hex();
    pending.queues.push_back(
        std::make_shared<RecipientQueue>(overlay_, resolver_, owner, text, Recipient{.location = {{id}}}));
    return;
  }
  std::set<std::string> distinct;
  for (const std::string& text : to.names) {
    if (to.names.size() > 1 && !distinct.insert(lower_ascii(text)).second) continue;
    std::shared_ptr<RecipientQueue>& queue = queues_[text];
    if (!queue)
      queue = std::make_shared<RecipientQueue>(overlay_, resolver_, owner, text, *Recipient::parse(text));
    pending.queues.push_back(queue);
    if (to.names.size() > 1) queue->prepare();
  }
  sweep_timer_.within(outbox_sweep_period);
}

/// A multicast waits for its names, so that one frame can serve them all; but not for long for any one.
bool Outbox::gathered(PendingSend& pending) {
  if (pending.queues.size() <= 1) return true;
  while (pending.prepared < pending.queues.size() && pending.queues[pending.prepared]->prepare())
    ++pending.prepared;
  if (pending.prepared == pending.queues.size() || overlay_.env.now() >= gather_until_) return true;
  if (gather_until_ == never) gather_until_ = overlay_.env.now() + overlay_.rpc.rto();
  launch_timer_.by(gather_until_);
  return false;
}

void Outbox::on_looked_up() {
  if (waiting_.empty()) return;
  gather_until_ = never;
  launch_timer_.soon();
}

void Outbox::launch(std::uint64_t id, PendingSend& pending) {
  pending.launched = true;
  if (is_broadcast(pending.request.to.scope)) return broadcast(id, pending);
  if (may_vanish(pending.request.to)) pending.deadline_timer.within(2 * overlay_.rpc.rto());
  pending.unsettled = pending.queues.size();
  std::vector<RecipientQueue*> ready;
  for (const auto& queue : pending.queues) {
    if (queue->enqueue(id, has_publications(pending.request))) ready.push_back(queue.get());
  }
  if (!ready.empty()) send_frame(id, pending, ready);
}

wire::Envelope Outbox::envelope(std::uint64_t id, const PendingSend& pending) const {
  wire::Envelope envelope;
  envelope.set_id(id);
  envelope.set_run(overlay_.self.run());
  envelope.set_floor(pending_.begin()->first);
  envelope.set_from(name_lease_.name().text());
  if (pending.request.channel != chord::default_channel) envelope.set_channel(pending.request.channel);
  envelope.set_scope(static_cast<std::uint32_t>(pending.request.to.scope));
  if (pending.request.to.scope == Scope::Topic) {
    envelope.set_topic(pending.request.topic);
    envelope.set_for_first_release(!pending.request.topic.empty());
    envelope.set_publications(has_publications(pending.request));
    envelope.set_group(pending.request.group);
  }
  envelope.set_prompt(pending.request.prompt);
  return envelope;
}

void Outbox::send_frame(std::uint64_t id, PendingSend& pending, const std::vector<RecipientQueue*>& queues) {
  wire::Header header = header_for<wire::Envelope>();
  header.set_data(true);
  wire::Envelope meta = envelope(id, pending);
  if (meta.publications()) note_predecessors(id, queues, meta);
  meta.SerializeToString(header.mutable_meta());
  for (RecipientQueue* queue : queues) {
    // A relay that has not heard of it yet would deliver it.
    if (overlay_.roster.is_revoked(queue->location().peer)) continue;
    address_to(header, queue->location(), queue->incarnation());
    if (pending.queues.size() == 1) continue;
    const auto [first, last] = pending.sent_to.equal_range(queue->location().peer);
    const bool noted = std::any_of(first, last, [&](const auto& entry) { return entry.second == queue; });
    if (!noted) pending.sent_to.emplace(queue->location().peer, queue);
  }
  if (header.route().to().empty()) return;
  header.mutable_route()->set_unheld(unheld_of(pending.request.to));
  overlay_.router.send(std::move(header), pending.request.bundle);
}

void Outbox::transmit(std::uint64_t id, RecipientQueue& queue) {
  send_frame(id, pending_.at(id), {&queue});
}

void Outbox::broadcast(std::uint64_t id, const PendingSend& pending) {
  wire::Spread spread = spread_of(pending.request.to);
  spread.set_inner_kind(wire::Envelope::KIND);
  spread.set_inner_meta(envelope(id, pending).SerializeAsString());
  const Payload bundle = pending.request.bundle;
  overlay_.broadcaster.send(spread, Lane::Data, bundle, pending.deadline - overlay_.env.now(),
                            [this, id](const BroadcastOutcome& outcome) {
                              pending_.at(id).receipt.reached = outcome.reached;
                              if (outcome.complete) return finish(id);
                              fail(id,
                                   {ErrorCode::TimedOut, "not all of the network confirmed the broadcast"});
                            });
}

std::vector<std::shared_ptr<RecipientQueue>> Outbox::queues_of(std::uint64_t id, PeerId peer) const {
  const auto pending = pending_.find(id);
  if (pending == pending_.end()) return {};
  if (pending->second.queues.size() == 1) return pending->second.queues;
  std::vector<std::shared_ptr<RecipientQueue>> queues;
  const auto [first, last] = pending->second.sent_to.equal_range(peer);
  std::for_each(first, last, [&](const auto& entry) { queues.push_back(entry.second->shared_from_this()); });
  return queues;
}

void Outbox::on_receipts(const Arrival& arrival) {
  wire::Receipts receipts;
  if (!parse(receipts, arrival.payload.view()) || receipts.ids_size() != receipts.fates_size()) {
    ++overlay_.env.counters.frames_malformed;
    return;
  }
  if (receipts.run() != overlay_.self.run()) return;
  const bool is_limited = overlay_.roster.is_limited(arrival.origin().peer);
  for (int i = 0; i < receipts.ids_size(); ++i) {
    // Each one counts a copy of the bundle as having come back.
    if (receipts.fates(i) == wire::FATE_STALE && arrival.header.route().copy()) continue;
    for (const auto& queue : queues_of(receipts.ids(i), arrival.origin().peer)) {
      if (is_limited && !queue->was_sent_to(receipts.ids(i), arrival.origin().peer)) continue;
      if (arrival.header.route().hops() == 1) queue->on_seen_at(arrival.origin());
      queue->on_fate(receipts.ids(i), receipts.fates(i), receipts);
    }
  }
}

void Outbox::on_bounce(const wire::Bounce& bounce) {
  wire::Envelope envelope;
  if (!parse(envelope, bounce.meta()) || envelope.run() != overlay_.self.run()) return;
  for (const auto& queue : queues_of(envelope.id(), PeerId{bounce.target().peer_id()})) {
    queue->on_bounce(envelope.id(), bounce);
  }
}

void Outbox::on_deadline(std::uint64_t id) {
  const PendingSend& pending = pending_.at(id);
  if (!pending.launched) {
    launch_timer_.soon();
    if (!overlay_.self.location()) return fail(id, not_connected());
    return fail(id, {ErrorCode::TimedOut, "timed out before the message could be sent"});
  }
  // A broadcast ends by the broadcaster's own deadline.
  for (const auto& queue : std::vector(pending.queues)) queue->on_deadline(id);
}

void Outbox::settle(std::uint64_t id, const RecipientQueue& queue, const Result<void>& fate) {
  PendingSend& pending = pending_.at(id);
  if (pending.request.settled) pending.request.settled(queue.text(), fate);
  if (fate) {
    ++pending.receipt.reached;
  } else if (fate.error().code != ErrorCode::TimedOut || !may_vanish(pending.request.to)) {
    pending.receipt.failures.push_back({queue.text(), fate.error()});
  }
  if (--pending.unsettled == 0) finish(id);
}

void Outbox::fail(std::uint64_t id, const Error& error) {
  pending_.at(id).receipt.failures.push_back({{}, error});
  finish(id);
}

void Outbox::finish(std::uint64_t id) {
  const auto node = pending_.extract(id);
  node.mapped().done(node.mapped().receipt);
}

void Outbox::sweep() {
  std::erase_if(queues_,
                [](const auto& entry) { return entry.second.use_count() == 1 && entry.second->idle(); });
  if (!queues_.empty()) sweep_timer_.after(outbox_sweep_period);
}

}  // namespace chordd
