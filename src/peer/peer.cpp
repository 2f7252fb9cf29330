#include "peer/peer.hpp"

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
      discovery(overlay),
      nat(overlay),
      membership(overlay, persistent_state, discovery, nat),
      naming(overlay, persistent_state),
      messaging(overlay, naming),
      selection(overlay, discovery, nat, membership, naming),
      diagnostics(overlay, nat, membership, naming, selection),
      members(overlay, membership, naming, diagnostics),
      channels(overlay, naming, messaging),
      streams(overlay, channels.sessions, messaging.mailbox),
      ports(overlay, naming.lease, naming.resolver, channels.sessions),
      pubsub(overlay, naming, messaging),
      records(overlay, persistent_state),
      ranges(overlay, persistent_state, discovery, membership, naming, records),
      store(overlay, discovery, records, ranges),
      queues(overlay, naming, pubsub, records, ranges, store),
      shutdown_(*this),
      last_self_(describe_self()),
      left_timer_(env.clock, [this] { announce_left(); }) {
  wire_services();
  wire_events();
}

Peer::~Peer() = default;

void Peer::wire_services() {
  selection.step_down.hand_over_data = [this] { ranges.succession.begin(false); };
  selection.step_down.handing_over_data = [this] { return ranges.succession.under_way(); };
  selection.step_down.needed_for_data = [this] { return !leaving() && ranges.succession.nobody_stays(); };
  selection.step_down.ended.connect([this] {
    if (!leaving()) ranges.succession.cancel();
  });
  ranges.succession.candidates = [this] { return promotion_candidates(selection.server.cluster()); };
  overlay.roster.grown.connect([this](const auto& /*entries*/) { note_progress(); });
  membership.own.changed.connect([this] { note_progress(); });
  naming.lease.changed.connect([this] {
    if (naming.lease.current()) overlay.uplink.release_former();
    note_progress();
  });
  overlay.links.twins().gave_way.connect([this] {
    overlay.deferred.add([this] {
      membership.own.stop();
      overlay.links.link_sessions().shut(wire::Goodbye::TWIN);
      note_progress();
    });
  });
  nat.reachability.checked.connect([this](bool /*answered*/) {
    const bool kept_out = env.settings.role == RoleSetting::Super && nat.reachability.verdict() == false;
    if (kept_out && !warned_unreachable_) {
      warned_unreachable_ = true;
      env.log.warning("staying out of the ring, as an edge peer: {}; open the port or set --advertise",
                      nat.reachability.obstacle());
    }
  });
}

void Peer::note_progress() {
  const bool waiting = overlay.self.location() && !ready();
  unready_since_ = waiting ? std::min(unready_since_, env.now()) : never;
  progressed();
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
  relay(membership.super_peers.gained, EventKind::RingPeerNew, false);
  relay(membership.super_peers.lost, EventKind::RingPeerLost, false);
  overlay.ring.duplicate_id.connect([this] { event({EventKind::DuplicateId, describe_self()}); });
  naming.lease.conflict.connect(
      [this](const Name& name) { event({EventKind::NameConflict, {name.text()}}); });
  overlay.self.changed.connect([this] { on_self_changed(); });
  overlay.self.moved.connect([this] { on_self_changed(); });
}

void Peer::on_self_changed() {
  if (!overlay.self.location()) {
    // An edge peer that finds another super peer at once has not left.
    if (membership.own.running()) return left_timer_.within(1s + overlay.rpc.rto());
    return announce_left();
  }
  left_timer_.cancel();
  if (!membership.own.running()) return;
  const chord::PeerInfo self = describe_self();
  const auto fields = [](const chord::PeerInfo& it) { return std::tie(it.name, it.ring_id, it.address); };
  const bool new_role = was_member_ != overlay.ring.member();
  was_member_ = overlay.ring.member();
  const bool differs = new_role || fields(last_self_) != fields(self);
  last_self_ = self;
  if (!was_connected_) {
    was_connected_ = true;
    event({EventKind::Joined, self});
  } else if (differs) {
    event({EventKind::SelfChanged, self});
  }
}

void Peer::announce_left() {
  if (was_connected_) {
    was_connected_ = false;
    event({EventKind::Left, describe_self()});
  }
}

chord::PeerInfo Peer::describe_self() const {
  chord::PeerInfo info = describe(overlay.self.contact());
  info.name = naming.lease.name().text();
  if (overlay.self.location()) info.ring_id = overlay.self.location()->ring_id.value;
  if (info.address.empty())
    info.address = env.settings.advertise.value_or(env.transport.listen_address()).text();
  return info;
}

chord::NatInfo Peer::describe_nat() const {
  chord::NatInfo info = nat.detector.findings();
  if (info.public_address.empty()) info.public_address = nat.reachability.seen_at();
  return info;
}

std::optional<Error> Peer::problem() const {
  if (const auto& twin = overlay.links.twins().problem()) return twin;
  if (auto shut_out = members.sync.problem()) return shut_out;
  if (!membership.own.running())
    return Error{ErrorCode::NotConnected, "this peer has left; use join to return"};
  if (overlay.self.location()) return naming.lease.problem();
  if (overlay.uplink.found_no_room())
    return Error{ErrorCode::Overloaded,
                 "no super peer has room for another edge peer; see limits.edge_peers"};
  if (auto stranded = membership.own.trouble()) return stranded;
  if (auto refused = discovery.bootstrap.trouble()) return refused;
  if (discovery.bootstrap.has_seeds() && env.counters.links_refused > 0)
    return Error{ErrorCode::NotConnected,
                 "no known peer has let this one in; the network key may have changed"};
  if (discovery.bootstrap.has_seeds())
    return Error{ErrorCode::NotConnected, "none of the known peers has answered yet"};
  if (env.settings.role != RoleSetting::Edge) return std::nullopt;
  return Error{ErrorCode::NotConnected, "an edge peer cannot found a network; give it an address to join"};
}

std::optional<Error> Peer::trouble() const {
  if (auto found = problem()) return found;
  if (!ready() && unready_since_ <= env.now() - timing::unready_reported) {
    return make_error(ErrorCode::NotConnected, "it has not been ready for {} s: {}",
                      (env.now() - unready_since_) / 1s,
                      membership.own.settled() ? "the super peer that holds its name has not answered"
                                               : membership.own.role_reason());
  }
  return data_trouble();
}

std::optional<Error> Peer::data_trouble() const {
  for (const auto& found : {env.disk.trouble(), env.disk.write_obstacle(),
                            records.local_store.recent_refusal(), env.storage.trouble()}) {
    if (found) return found;
  }
  if (!overlay.ring.member()) return std::nullopt;
  if (auto found = store.writer.obstacle(overlay.self.ring_id())) return found;
  const chord::StoreHealth health = ranges.keeper.summary();
  if (health.unreadable + health.provisional == 0) return std::nullopt;
  return Error{ErrorCode::Unreachable,
               "some of its ranges have no majority of replicas; see 'chordctl store status'"};
}

std::optional<Error> Peer::obstacle() const {
  if (auto shut_out = members.sync.problem()) return shut_out;
  const auto found = overlay.self.location() ? std::nullopt : problem();
  return found && (!membership.own.running() || found->code == ErrorCode::Refused) ? found : std::nullopt;
}

void Peer::start() {
  overlay.links.twins().start_over();
  ranges.succession.cancel();
  naming.lease.resume();
  membership.own.start();
}

void Peer::leave(std::function<void()> done) {
  shutdown_.begin(std::move(done));
}

}  // namespace chordd
