#include "peer/peer.hpp"

#include "peer/middleware.hpp"

#include <tuple>

namespace chordd {

using chord::EventKind;

chord::PeerInfo describe(const Contact& contact) {
  return {contact.name.text(), contact.ring_id.value, contact.address_text()};
}

Peer::Peer(Environment& environment)
    : env(environment),
      persistent_state(env),
      overlay(env, persistent_state.contact()),
      known_peers(overlay),
      bootstrap(overlay, known_peers),
      reachability(overlay),
      dial_back(overlay),
      nat(overlay),
      direct_links(overlay, reachability, nat),
      super_peers(overlay, persistent_state.first_version()),
      id_allocator(overlay, super_peers),
      membership(overlay, persistent_state, bootstrap, reachability, id_allocator),
      registry(overlay),
      name_lease(overlay, persistent_state),
      resolver(overlay),
      outbox(overlay, name_lease, resolver),
      mailbox(overlay, name_lease),
      pinger(overlay, resolver, reachability),
      selector(overlay, membership, reachability, known_peers),
      selection_server(overlay, super_peers),
      member_query(overlay, super_peers, selection_server),
      promotion(overlay, selection_server, super_peers),
      step_down(overlay, membership, selection_server, super_peers, registry, reachability),
      middleware(std::make_unique<Middleware>(overlay, persistent_state, known_peers, super_peers, name_lease,
                                              resolver, outbox, mailbox)),
      shutdown_(*this),
      last_self_(describe_self()),
      left_timer_(env.clock, [this] { announce_left(); }) {
  wire_services();
  wire_events();
}

Peer::~Peer() = default;

void Peer::wire_services() {
  step_down.hand_over_data = [this] { middleware->succession.begin(false); };
  step_down.handing_over_data = [this] { return middleware->succession.under_way(); };
  step_down.ended.connect([this] {
    if (!leaving()) middleware->succession.cancel();
  });
  middleware->succession.candidates = [this] { return promotion_candidates(selection_server.cluster()); };
  registry.rebind_needed.connect([this](const wire::Rebind& message) { name_lease.on_rebind(message); });
  bootstrap.listed = [this](PeerId peer) { return super_peers.has(peer); };
  super_peers.lost.connect([this](const Contact& contact) { bootstrap.miss(contact.id); });
  nat.moved.connect([this] { reachability.doubt(); });
  pinger.sent.connect([this](const Location& to) { direct_links.note_traffic(to); });
  membership.changed.connect([this] { progressed(); });
  name_lease.changed.connect([this] {
    if (name_lease.current()) overlay.uplink.release_former();
    progressed();
  });
  reachability.checked.connect([this](bool /*answered*/) {
    const bool kept_out = env.settings.role == RoleSetting::Super && reachability.verdict() == false;
    if (kept_out && !std::exchange(warned_unreachable_, true)) {
      env.log.warning("staying out of the ring, as an edge peer: {}; open the port or set --advertise",
                      reachability.obstacle());
    }
  });
}

void Peer::wire_events() {
  const auto relay = [this](Signal<const Contact&>& signal, EventKind kind, bool of_edge_peer) {
    signal.connect([=, this](const Contact& contact) {
      chord::PeerInfo info = describe(contact);
      if (of_edge_peer) info.ring_id = overlay.self.ring_id().value;
      event({kind, std::move(info)});
    });
  };
  relay(overlay.uplink.gained, EventKind::SuperPeerGained, false);
  relay(overlay.uplink.lost, EventKind::SuperPeerLost, false);
  relay(overlay.edge_peers.gained, EventKind::EdgePeerNew, true);
  relay(overlay.edge_peers.lost, EventKind::EdgePeerLost, true);
  relay(super_peers.gained, EventKind::RingPeerNew, false);
  relay(super_peers.lost, EventKind::RingPeerLost, false);
  overlay.ring.duplicate_id.connect([this] { event({EventKind::DuplicateId, describe_self()}); });
  name_lease.conflict.connect([this](const Name& name) { event({EventKind::NameConflict, {name.text()}}); });
  overlay.self.changed.connect([this] { on_self_changed(); });
  overlay.self.moved.connect([this] { on_self_changed(); });
}

void Peer::on_self_changed() {
  if (!overlay.self.location()) {
    // An edge peer that finds another super peer at once has not left.
    if (membership.running()) return left_timer_.within(1s + overlay.rpc.rto());
    return announce_left();
  }
  left_timer_.cancel();
  // On leaving the ring, the role changes a moment before the location does.
  const bool between_places =
      was_member_ && !overlay.ring.member() && overlay.self.location()->ring_id == overlay.self.ring_id();
  if (!membership.running() || between_places) return;
  const chord::PeerInfo self = describe_self();
  const auto fields = [](const chord::PeerInfo& it) { return std::tie(it.name, it.ring_id, it.address); };
  const bool new_role = std::exchange(was_member_, overlay.ring.member()) != overlay.ring.member();
  const bool differs = new_role || fields(last_self_) != fields(self);
  last_self_ = self;
  if (!std::exchange(was_connected_, true)) {
    event({EventKind::Joined, self});
  } else if (differs) {
    event({EventKind::SelfChanged, self});
  }
}

void Peer::announce_left() {
  if (std::exchange(was_connected_, false)) event({EventKind::Left, describe_self()});
}

chord::PeerInfo Peer::describe_self() const {
  chord::PeerInfo info = describe(overlay.self.contact());
  info.name = name_lease.name().text();
  if (overlay.self.location()) info.ring_id = overlay.self.location()->ring_id.value;
  if (info.address.empty())
    info.address = env.settings.advertise.value_or(env.transport.listen_address()).text();
  return info;
}

chord::NatInfo Peer::describe_nat() const {
  chord::NatInfo info = nat.findings();
  if (info.public_address.empty()) info.public_address = reachability.seen_at();
  return info;
}

std::optional<Error> Peer::problem() const {
  if (!membership.running()) return Error{ErrorCode::NotConnected, "this peer has left; use join to return"};
  if (overlay.self.location()) return name_lease.problem();
  if (overlay.uplink.found_no_room())
    return Error{ErrorCode::Overloaded,
                 "no super peer has room for another edge peer; see limits.edge_peers"};
  if (auto trouble = bootstrap.trouble()) return trouble;
  if (bootstrap.has_seeds() && env.counters.links_refused > 0)
    return Error{ErrorCode::NotConnected,
                 "no known peer has let this one in; the network key may have changed"};
  if (bootstrap.has_seeds())
    return Error{ErrorCode::NotConnected, "none of the known peers has answered yet"};
  if (env.settings.role != RoleSetting::Edge) return std::nullopt;
  return Error{ErrorCode::NotConnected, "an edge peer cannot found a network; give it an address to join"};
}

std::optional<Error> Peer::obstacle() const {
  const auto found = overlay.self.location() ? std::nullopt : problem();
  return found && (!membership.running() || found->code == ErrorCode::Refused) ? found : std::nullopt;
}

void Peer::start() {
  middleware->succession.cancel();
  name_lease.resume();
  membership.start();
}

void Peer::leave(std::function<void()> done) {
  shutdown_.begin(std::move(done));
}

}  // namespace chordd
