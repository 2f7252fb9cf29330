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

}  // namespace

Outbox::Outbox(Overlay& overlay, NameClaim& claim, Resolver& resolver)
    : overlay_(overlay),
      claim_(claim),
      resolver_(resolver),
      launch_timer_(overlay.env.clock, [this] { launch_waiting(); }),
      sweep_timer_(overlay.env.clock, [this] { sweep(); }) {
  overlay.router.on_kind(wire::Receipts::KIND, [this](const Arrival& arrival) { on_receipts(arrival); });
  overlay.router.on_bounce(wire::Envelope::KIND, [this](const wire::Bounce& bounce) { on_bounce(bounce); });
  overlay.router.on_bounce(wire::Inquiry::KIND, [this](const wire::Bounce& bounce) {
    std::vector<std::shared_ptr<Flow>> flows;  // Apart from the table, which a receipt's callback may add to.
    for (const auto& [text, flow] : flows_) {
      if (!flow->idle()) flows.push_back(flow);
    }
    for (const auto& flow : flows) flow->on_inquiry_bounced(bounce);
  });
  claim.changed.connect([this] { launch_timer_.soon(); });
  overlay.self.moved.connect([this] {
    launch_timer_.soon();
    for (const auto& [text, flow] : flows_) flow->follow_up_soon();
  });
}

void Outbox::send(Shipment shipment, Done done) {
  const std::uint64_t id = next_id_++;
  shipment.bundle = shipment.bundle.owned();
  Parcel& parcel =
      parcels_.try_emplace(id, std::move(shipment), overlay_.env.clock, [this, id] { on_deadline(id); })
          .first->second;
  parcel.done = std::move(done);
  parcel.deadline = overlay_.env.now() + parcel.shipment.timeout;
  parcel.deadline_timer.at(parcel.deadline);
  waiting_.push_back(id);
  launch_waiting();
}

void Outbox::launch_waiting() {
  if (std::exchange(launching_, true)) return;
  for (; !waiting_.empty(); waiting_.pop_front()) {
    const std::uint64_t id = waiting_.front();
    const auto parcel = parcels_.find(id);
    if (parcel == parcels_.end()) continue;
    if (claim_.problem()) {
      fail(id, *claim_.problem());
      continue;
    }
    if (!claim_.held() || !overlay_.self.location()) break;
    choose_flows(parcel->second);
    if (!gathered(parcel->second)) break;
    launch(id, parcel->second);
  }
  launching_ = false;
}

void Outbox::choose_flows(Parcel& parcel) {
  const chord::Destination& to = parcel.shipment.to;
  if (!parcel.flows.empty() || is_broadcast(to.scope)) return;
  gather_until_ = never;
  Owner& owner = *this;
  if (to.scope == Scope::Key || to.scope == Scope::RingId) {
    const RingId id = to.scope == Scope::Key ? RingId::of(to.names.front()) : RingId{to.first};
    const std::string text = to.scope == Scope::Key ? to.names.front() : id.hex();
    parcel.flows.push_back(
        std::make_shared<Flow>(overlay_, resolver_, owner, text, Recipient{.location = {{id}}}));
    return;
  }
  std::set<std::string> distinct;
  for (const std::string& text : to.names) {
    if (to.names.size() > 1 && !distinct.insert(lower_ascii(text)).second) continue;
    std::shared_ptr<Flow>& flow = flows_[text];
    if (!flow) flow = std::make_shared<Flow>(overlay_, resolver_, owner, text, *Recipient::parse(text));
    parcel.flows.push_back(flow);
    if (to.names.size() > 1) flow->prepare();
  }
  sweep_timer_.within(outbox_sweep_period);
}

/// A multicast waits for its names, so that one frame can serve them all; but not for long for any one.
bool Outbox::gathered(Parcel& parcel) {
  if (parcel.flows.size() <= 1) return true;
  while (parcel.prepared < parcel.flows.size() && parcel.flows[parcel.prepared]->prepare()) ++parcel.prepared;
  if (parcel.prepared == parcel.flows.size() || overlay_.env.now() >= gather_until_) return true;
  if (gather_until_ == never) gather_until_ = overlay_.env.now() + overlay_.requests.patience();
  launch_timer_.by(gather_until_);
  return false;
}

void Outbox::on_looked_up() {
  if (waiting_.empty()) return;
  gather_until_ = never;
  launch_timer_.soon();
}

void Outbox::launch(std::uint64_t id, Parcel& parcel) {
  parcel.launched = true;
  if (is_broadcast(parcel.shipment.to.scope)) return broadcast(id, parcel);
  if (may_vanish(parcel.shipment.to)) parcel.deadline_timer.within(2 * overlay_.requests.patience());
  parcel.unsettled = parcel.flows.size();
  std::vector<Flow*> ready;
  for (const auto& flow : parcel.flows) {
    if (flow->board(id)) ready.push_back(flow.get());
  }
  if (!ready.empty()) send_frame(id, parcel, ready);
}

wire::Envelope Outbox::envelope(std::uint64_t id, const Parcel& parcel) const {
  wire::Envelope envelope;
  envelope.set_id(id);
  envelope.set_run(overlay_.self.run());
  envelope.set_floor(parcels_.begin()->first);
  envelope.set_from(claim_.name().text());
  if (parcel.shipment.channel != chord::default_channel) envelope.set_channel(parcel.shipment.channel);
  envelope.set_scope(static_cast<std::uint32_t>(parcel.shipment.to.scope));
  envelope.set_topic(parcel.shipment.topic);
  envelope.set_prompt(parcel.shipment.prompt);
  return envelope;
}

void Outbox::send_frame(std::uint64_t id, Parcel& parcel, const std::vector<Flow*>& flows) {
  wire::Header header = header_for<wire::Envelope>();
  header.set_data(true);
  envelope(id, parcel).SerializeToString(header.mutable_meta());
  for (Flow* flow : flows) {
    address_to(header, flow->location(), flow->incarnation());
    if (parcel.flows.size() == 1) continue;
    const auto [first, last] = parcel.sent_to.equal_range(flow->location().peer);
    const bool noted = std::any_of(first, last, [&](const auto& entry) { return entry.second == flow; });
    if (!noted) parcel.sent_to.emplace(flow->location().peer, flow);
  }
  header.mutable_route()->set_unheld(unheld_of(parcel.shipment.to));
  overlay_.router.send(std::move(header), parcel.shipment.bundle);
}

void Outbox::transmit(std::uint64_t id, Flow& flow) {
  send_frame(id, parcels_.at(id), {&flow});
}

void Outbox::broadcast(std::uint64_t id, const Parcel& parcel) {
  wire::Spread spread = spread_of(parcel.shipment.to);
  spread.set_inner_kind(wire::Envelope::KIND);
  spread.set_inner_meta(envelope(id, parcel).SerializeAsString());
  const Payload bundle = parcel.shipment.bundle;
  overlay_.broadcaster.send(spread, Lane::Data, bundle, parcel.deadline - overlay_.env.now(),
                            [this, id](const BroadcastOutcome& outcome) {
                              parcels_.at(id).receipt.reached = outcome.reached;
                              if (outcome.complete) return finish(id);
                              fail(id,
                                   {ErrorCode::TimedOut, "not all of the network confirmed the broadcast"});
                            });
}

std::vector<std::shared_ptr<Flow>> Outbox::flows_of(std::uint64_t id, PeerId peer) const {
  const auto parcel = parcels_.find(id);
  if (parcel == parcels_.end()) return {};
  if (parcel->second.flows.size() == 1) return parcel->second.flows;
  std::vector<std::shared_ptr<Flow>> flows;
  const auto [first, last] = parcel->second.sent_to.equal_range(peer);
  std::for_each(first, last, [&](const auto& entry) { flows.push_back(entry.second->shared_from_this()); });
  return flows;
}

void Outbox::on_receipts(const Arrival& arrival) {
  wire::Receipts receipts;
  if (!parse(receipts, arrival.payload.view()) || receipts.ids_size() != receipts.fates_size()) {
    ++overlay_.env.counters.frames_malformed;
    return;
  }
  if (receipts.run() != overlay_.self.run()) return;
  for (int i = 0; i < receipts.ids_size(); ++i) {
    // Each one counts a copy of the bundle as having come back.
    if (receipts.fates(i) == wire::FATE_STALE && arrival.header.route().copy()) continue;
    for (const auto& flow : flows_of(receipts.ids(i), arrival.origin().peer)) {
      if (arrival.header.route().hops() == 1) flow->on_seen_at(arrival.origin());
      flow->on_fate(receipts.ids(i), receipts.fates(i), receipts);
    }
  }
}

void Outbox::on_bounce(const wire::Bounce& bounce) {
  wire::Envelope envelope;
  if (!parse(envelope, bounce.meta()) || envelope.run() != overlay_.self.run()) return;
  for (const auto& flow : flows_of(envelope.id(), PeerId{bounce.target().peer_id()})) {
    flow->on_bounce(envelope.id(), bounce);
  }
}

void Outbox::on_deadline(std::uint64_t id) {
  const Parcel& parcel = parcels_.at(id);
  if (!parcel.launched) {
    launch_timer_.soon();
    if (!overlay_.self.location()) return fail(id, not_connected());
    return fail(id, {ErrorCode::TimedOut, "timed out before the message could be sent"});
  }
  // A broadcast ends by the broadcaster's own deadline.
  for (const auto& flow : std::vector(parcel.flows)) flow->on_deadline(id);
}

void Outbox::settle(std::uint64_t id, const Flow& flow, const Result<void>& fate) {
  Parcel& parcel = parcels_.at(id);
  if (parcel.shipment.settled) parcel.shipment.settled(flow.text(), fate);
  if (fate) {
    ++parcel.receipt.reached;
  } else if (fate.error().code != ErrorCode::TimedOut || !may_vanish(parcel.shipment.to)) {
    parcel.receipt.failures.push_back({flow.text(), fate.error()});
  }
  if (--parcel.unsettled == 0) finish(id);
}

void Outbox::fail(std::uint64_t id, const Error& error) {
  parcels_.at(id).receipt.failures.push_back({{}, error});
  finish(id);
}

void Outbox::finish(std::uint64_t id) {
  const auto node = parcels_.extract(id);
  node.mapped().done(node.mapped().receipt);
}

void Outbox::sweep() {
  std::erase_if(flows_,
                [](const auto& entry) { return entry.second.use_count() == 1 && entry.second->idle(); });
  if (!flows_.empty()) sweep_timer_.after(outbox_sweep_period);
}

}  // namespace chordd
