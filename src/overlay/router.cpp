#include "overlay/router.hpp"

#include <map>
#include <set>
#include <tuple>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::uint32_t max_hops = 128;
constexpr Duration parked_retry = 500ms;
/// A bounce repeats the frame's meta, and must stay small itself.
constexpr std::size_t max_bounced_meta = 512;

bool is_responsive(const Links& links, PeerId peer, const Environment& env) {
  const PeerLinkState* remote = links.linked(peer);
  // An edge peer is probed after link.keepalive of silence, which leaves as long again for its answer.
  return remote != nullptr &&
         env.now() - remote->failure_detector.last_heard() < 2 * env.settings.link_keepalive;
}

}  // namespace

void address_to(wire::Header& header, const Location& location, std::uint64_t tag) {
  wire::Target& target = *header.mutable_route()->add_to();
  target.set_ring_id(location.ring_id.value);
  target.set_peer_id(raw(location.peer));
  target.set_tag(tag);
}

void address_to(wire::Header& header, RingId id, wire::Unheld unheld) {
  address_to(header, Location{id});
  header.mutable_route()->set_unheld(unheld);
}

Error refusal_in(const wire::Bounce& bounce) {
  return {ErrorCode::Refused, escape(bounce.why().substr(0, max_bounced_meta))};
}

Router::Router(Environment& env, Self& self, Links& links, Ring& ring, const RoutingTable& table,
               Shortcuts& shortcuts, EdgePeers& edge_peers, const Uplink& uplink)
    : env_(env),
      self_(self),
      links_(links),
      ring_(ring),
      table_(table),
      shortcuts_(shortcuts),
      edge_peers_(edge_peers),
      uplink_(uplink),
      own_timer_(env.clock, [this] { deliver_own(); }),
      parked_timer_(env.clock, [this] { retry_parked(); }) {
  links.on_routed = std::bind_front(&Router::on_routed, this);
  links.returned.connect([this](Frame& frame) { on_returned(frame); });
  ring.changed.connect([this] { on_ring_changed(); });
  shortcuts.released.connect([this] { retry_parked(); });
  on_kind(wire::Bounce::KIND, [this](const Arrival& arrival) { on_bounce_frame(arrival); });
}

bool Router::stamp_source(wire::Header& header) const {
  if (!self_.location()) return false;
  header.mutable_route()->set_from_ring_id(self_.location()->ring_id.value);
  header.mutable_route()->set_from_peer_id(raw(self_.id()));
  return true;
}

void Router::send(wire::Header header, const Payload& payload) {
  if (stamp_source(header) && !(divert && divert(header, payload))) route(header, payload);
}

void Router::relay(wire::Header header, const Payload& payload) {
  if (stamp_source(header)) route(header, payload);
}

void Router::on_routed(const Contact& from, wire::Header& header, const Payload& payload) {
  const wire::Route& route = header.route();
  const auto targets = static_cast<std::size_t>(route.to_size());
  // Only the first hop can tell whether a frame is from whom it says.
  const bool forged = route.hops() == 1 && route.from_peer_id() != raw(from.id);
  if (targets == 0 || targets > limits::recipients || route.hops() == 0 || forged) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (route.hops() == 1 && ring_.member()) edge_peers_.on_first_hop(from.id);
  this->route(header, payload);
}

void Router::on_returned(Frame& frame) {
  wire::Route& route = *frame.header.mutable_route();
  route.set_hops(route.hops() - 1);
  if (route.approach() == wire::APPROACH_OWNER) route.set_approach(wire::APPROACH_SEARCHING);
  this->route(frame.header, frame.payload);
}

void Router::on_ring_changed() {
  if (ring_.member()) heir_ = ring_.alone() ? std::nullopt : std::optional(ring_.successors().front());
  if (!parked_.frames.empty()) parked_timer_.soon();
}

Router::Step Router::decide(wire::Target& target, const wire::Route& route, bool data) const {
  using Action = Step::Action;
  const PeerId peer{target.peer_id()};
  if (peer == self_.id()) return {Action::Deliver};
  if (route.hops() >= max_hops) return {Action::Bounce};
  // A silent edge peer is awaited for a while, but may have moved to where the frame is addressed.
  if (edge_peers_.has(peer) && (ring_.owns(RingId{target.ring_id()}) || is_responsive(links_, peer, env_)))
    return {Action::Forward, {&edge_peers_.all().at(peer).contact}};
  if (!ring_.member()) return decide_outside_ring(route);
  if (ring_.owns(RingId{target.ring_id()})) return decide_as_owner(target, route);
  if (peer != PeerId::None && starts_here(route)) {
    const Shortcuts::Way way = shortcuts_.way_to(RingId{target.ring_id()});
    if (way.wait && data) return {Action::Wait};
    if (way.direct != nullptr) return {Action::Forward, {way.direct, {wire::APPROACH_OWNER}}};
  }
  const NextHop next = table_.toward(RingId{target.ring_id()}, {route.approach(), route.clockwise()});
  return {next.contact == nullptr ? Action::Wait : Action::Forward, next};
}

/// Only a frame's first super peer uses a shortcut, since a fence holds back nobody else's frames.
bool Router::starts_here(const wire::Route& route) const {
  return ring_.member() && route.hops() <= 1 && route.from_ring_id() == self_.ring_id().value;
}

bool Router::crosses_ring(const wire::Header& header, const wire::Target& target, const Step& step) const {
  return header.data() && target.peer_id() != 0 && step.action == Step::Action::Forward &&
         starts_here(header.route()) && !edge_peers_.has(step.next.contact->id);
}

Router::Step Router::decide_outside_ring(const wire::Route& route) const {
  using Action = Step::Action;
  if (route.hops() == 0 && uplink_.super_peer()) return {Action::Forward, {&*uplink_.super_peer()}};
  if (ring_.entering()) return {Action::Wait};
  if (heir_ && links_.linked(heir_->id) != nullptr && links_.usable(*heir_)) {
    return {Action::Forward, {&*heir_, {route.approach(), route.clockwise()}}};
  }
  return {Action::Drop};
}

Router::Step Router::decide_as_owner(wire::Target& target, const wire::Route& route) const {
  using Action = Step::Action;
  if (target.peer_id() != 0) return {Action::Bounce};
  if (target.ring_id() == self_.ring_id().value) return {Action::Deliver};
  switch (route.unheld()) {
    case wire::UNHELD_SUCCESSOR:
      return {Action::Deliver};
    case wire::UNHELD_DROP:
      return {Action::Drop};
    case wire::UNHELD_PREDECESSOR:
      if (ring_.alone()) return {Action::Deliver};
      if (!ring_.predecessor()) return {Action::Wait};
      target.set_ring_id(ring_.predecessor()->ring_id.value);
      return {Action::Forward, {&*ring_.predecessor(), {wire::APPROACH_BACKWARD}}};
    default:
      return {Action::Bounce};
  }
}

/// A wrong guess costs a few hops backward. One without a link yet counts as traffic for a shortcut.
bool Router::route_to_likely_owner(wire::Header& header, const Payload& payload) {
  const RingId id{header.route().to(0).ring_id()};
  if (!header.route().hurried() || !starts_here(header.route()) || ring_.owns(id) || !likely_owner)
    return false;
  const Contact* owner = edge_peers_.has(PeerId{header.route().to(0).peer_id()}) ? nullptr : likely_owner(id);
  if (owner == nullptr || owner->id == self_.id() || !links_.usable(*owner)) return false;
  const RingId place = owner->ring_id;
  const bool linked = links_.linked(owner->id) != nullptr && !links_.doubtful(owner->id);
  if (linked) take({Step::Action::Forward, {owner, {wire::APPROACH_OWNER}}}, header, payload);
  if (header.kind() != wire::Reply::KIND) shortcuts_.note_request(place);
  return linked;
}

void Router::route(wire::Header& header, const Payload& payload) {
  if (header.route().to_size() > 1) return split(header, payload.owned());
  if (route_to_likely_owner(header, payload)) return;
  wire::Target& target = *header.mutable_route()->mutable_to(0);
  const Step step = decide(target, header.route(), header.data());
  const RingId id{target.ring_id()};
  const bool across_ring = crosses_ring(header, target, step);
  take(step, header, payload);
  if (across_ring) shortcuts_.note_traffic(id);
}

void Router::split(wire::Header& header, const Payload& payload) {
  struct Branch {
    Step step;
    Contact next;
    wire::Header header;
  };
  google::protobuf::RepeatedPtrField<wire::Target> targets;
  targets.Swap(header.mutable_route()->mutable_to());
  std::map<std::tuple<Step::Action, PeerId, Course>, Branch> branches;
  std::set<RingId> across_ring;
  for (wire::Target& target : targets) {
    const Step step = decide(target, header.route(), header.data());
    const Contact* next = step.next.contact;
    if (crosses_ring(header, target, step)) across_ring.insert(RingId{target.ring_id()});
    auto [branch, is_new] =
        branches.try_emplace({step.action, next == nullptr ? PeerId::None : next->id, step.next.course});
    // The contact is copied because a delivery on an earlier branch may change the tables.
    if (is_new) branch->second = {step, next == nullptr ? Contact() : *next, header};
    *branch->second.header.mutable_route()->add_to() = target;
  }
  for (auto& [key, branch] : branches) {
    branch.step.next.contact = &branch.next;
    take(branch.step, branch.header, payload);
  }
  for (const RingId id : across_ring) shortcuts_.note_traffic(id);
}

void Router::take(const Step& step, wire::Header& header, const Payload& payload) {
  wire::Route& route = *header.mutable_route();
  switch (step.action) {
    case Step::Action::Deliver:
      if (route.hops() > 0) return deliver(header, payload);
      own_timer_.soon();
      return enqueue(own_, header, payload);
    case Step::Action::Forward:
      if (route.hops() > 0) ++env_.counters.frames_relayed;
      route.set_hops(route.hops() + 1);
      route.set_approach(step.next.course.approach);
      route.set_clockwise(step.next.course.clockwise);
      if (!links_.send(*step.next.contact, header, payload)) bounce(header, wire::Bounce::CONGESTED);
      return;
    case Step::Action::Wait:
      parked_timer_.within(parked_retry);
      return enqueue(parked_, header, payload);
    case Step::Action::Bounce:
      return bounce(header, route.hops() >= max_hops ? wire::Bounce::NO_ROUTE : wire::Bounce::NOBODY_THERE);
    case Step::Action::Drop:
      ++env_.counters.frames_dropped;
  }
}

void Router::deliver(const wire::Header& header, const Payload& payload) {
  const Handler* handler = handlers_.find(header.kind());
  if (handler == nullptr) {
    ++env_.counters.frames_skipped;
    return;
  }
  for (const wire::Target& target : header.route().to()) (*handler)({header, target, payload});
}

void Router::bounce(const wire::Header& header, wire::Bounce::Reason reason, const std::string& why) {
  if (header.kind() == wire::Bounce::KIND || header.kind() == wire::Reply::KIND || header.route().copy())
    return;
  wire::Bounce message;
  message.set_reason(reason);
  message.set_why(why);
  message.set_frame_kind(header.kind());
  message.set_request(header.request());
  if (header.meta().size() <= max_bounced_meta) message.set_meta(header.meta());
  const Location origin{RingId{header.route().from_ring_id()}, PeerId{header.route().from_peer_id()}};
  for (const wire::Target& target : header.route().to()) {
    ++env_.counters.frames_bounced;
    *message.mutable_target() = target;
    send(origin, message);
  }
}

void Router::on_bounce_frame(const Arrival& arrival) {
  wire::Bounce message;
  if (!parse(message, arrival.payload.view())) {
    ++env_.counters.frames_malformed;
  } else if (message.request() != 0) {
    on_request_bounced(message);
  } else if (const BounceHandler* handler = bounce_handlers_.find(message.frame_kind())) {
    (*handler)(message);
  }
}

void Router::enqueue(Queue& queue, const wire::Header& header, const Payload& payload) {
  Frame frame{header, payload.owned()};
  if (queue.bytes + frame.weight() > limits::link_queue) {
    ++env_.counters.frames_dropped;
    return;
  }
  queue.bytes += frame.weight();
  queue.frames.emplace_back(env_.now(), std::move(frame));
}

void Router::deliver_own() {
  for (const auto& [since, frame] : std::exchange(own_, {}).frames) deliver(frame.header, frame.payload);
}

void Router::retry_parked() {
  for (auto& [since, frame] : std::exchange(parked_, {}).frames) {
    if (env_.now() - since > timing::max_parked) {
      bounce(frame.header, wire::Bounce::NO_ROUTE);
      continue;
    }
    const std::size_t before = parked_.frames.size();
    route(frame.header, frame.payload);
    for (std::size_t i = before; i < parked_.frames.size(); ++i) parked_.frames[i].first = since;
  }
}

}  // namespace chordd
