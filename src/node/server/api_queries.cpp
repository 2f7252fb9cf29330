#include "node/server/api_queries.hpp"

#include <algorithm>

#include "core/destination.hpp"
#include "core/version.hpp"
#include "node/api/api_conversions.hpp"
#include "peer/peer.hpp"

namespace chordd {
namespace {

constexpr std::uint32_t api_version = 2;

api::Response hello_of(const Peer& peer) {
  api::Response response;
  response.mutable_hello()->set_version(api_version);
  response.mutable_hello()->set_max_message_bytes(
      static_cast<std::uint32_t>(peer.env.settings.limits_message));
  return response;
}

api::Response status_of(const Peer& peer, std::size_t super_peers) {
  const Overlay& overlay = peer.overlay;
  api::Response response;
  api::Status& status = *response.mutable_status();
  *status.mutable_self() = to_api(peer.describe_self());
  status.set_fingerprint(peer.env.identity.public_key().fingerprint());
  status.set_connected(overlay.self.location().has_value());
  status.set_role(overlay.ring.member() ? api::SUPER : api::EDGE);
  status.set_role_reason(peer.membership.own.role_reason());
  if (const auto reachable = peer.nat.reachability.verdict()) status.set_reachable(*reachable);
  if (overlay.uplink.super_peer()) status.set_super_peer(overlay.uplink.super_peer()->name.text());
  if (!overlay.ring.successors().empty()) status.set_successor(overlay.ring.successors().front().name.text());
  if (overlay.ring.predecessor()) status.set_predecessor(overlay.ring.predecessor()->name.text());
  status.set_edge_peers(static_cast<std::uint32_t>(overlay.edge_peers.all().size()));
  status.set_super_peers(static_cast<std::uint32_t>(super_peers));
  if (overlay.self.location()) status.set_location(overlay.self.location()->text());
  if (const auto problem = peer.problem()) *status.mutable_problem() = to_api(*problem);
  if (const auto trouble = peer.trouble()) *status.mutable_trouble() = to_api(*trouble);
  if (overlay.uplink.standby()) status.set_standby(overlay.uplink.standby()->name.text());
  *status.mutable_coordinate() = to_api(describe(overlay.vivaldi.coordinate()));
  status.set_ready(peer.ready());
  status.set_version(std::string(version));
  status.set_store_used(peer.records.local_store.used());
  status.set_store_quota(peer.env.settings.store_quota);
  *status.mutable_store_health() = to_api(peer.ranges.keeper.summary());
  *status.mutable_nat() = to_api(peer.describe_nat());
  for (const auto& [name, counter] : counter_names) {
    (*status.mutable_counters())[std::string(name)] = peer.env.counters.*counter;
  }
  return response;
}

api::Link::Kind kind_of(const Peer& peer, PeerId id) {
  const Overlay& overlay = peer.overlay;
  const auto is = [id](const std::optional<Contact>& contact) { return contact && contact->id == id; };
  if (!overlay.ring.successors().empty() && is(overlay.ring.successors().front()))
    return api::Link::SUCCESSOR;
  if (is(overlay.ring.predecessor())) return api::Link::PREDECESSOR;
  if (overlay.long_links.links_to(id)) return api::Link::FINGER;
  if (is(overlay.uplink.super_peer())) return api::Link::SUPER_PEER;
  if (is(overlay.uplink.standby())) return api::Link::STANDBY;
  if (overlay.shortcuts.links_to(id)) return api::Link::SHORTCUT;
  if (peer.nat.direct_links.links_to(id)) return api::Link::DIRECT;
  return overlay.edge_peers.has(id) ? api::Link::EDGE_PEER : api::Link::OTHER;
}

api::Response links_of(const Peer& peer) {
  api::Response response;
  auto& links = *response.mutable_links()->mutable_links();
  for (const PeerLinkState* remote : peer.overlay.links.all_linked()) {
    api::Link& link = *links.Add();
    *link.mutable_peer() = to_api(describe(remote->contact));
    link.set_kind(kind_of(peer, remote->contact.id));
    link.set_rtt_us(static_cast<std::uint64_t>(remote->failure_detector.rtt.smoothed().count()));
    if (link.peer().address().empty()) link.mutable_peer()->set_address(remote->seen_at.text());
    if (!remote->super) {
      link.mutable_peer()->set_ring_id(link.kind() == api::Link::EDGE_PEER ? peer.overlay.self.ring_id().value
                                                                           : 0);
    }
  }
  const auto rank = [](const api::Link& link) {
    return std::tuple(link.kind() == api::Link::OTHER, link.kind(), std::string_view(link.peer().name()));
  };
  std::sort(links.pointer_begin(), links.pointer_end(),
            [&](const auto* one, const auto* other) { return rank(*one) < rank(*other); });
  return response;
}

/// Finds a recipient's binding, and then does `next` in the time that is left.
void locate(Peer& peer, std::string_view text, Duration timeout, const Respond& respond,
            const std::function<void(const Binding&, Duration)>& next) {
  const auto recipient = Recipient::parse(text);
  if (!recipient) return respond.with(recipient.error());
  if (recipient->location) return respond.with(invalid("a name is needed here, not a location"));
  peer.naming.resolver.resolve(*recipient, timeout,
                               [=, &peer, deadline = peer.env.now() + timeout](const auto& binding) {
                                 if (binding) {
                                   next(*binding, deadline - peer.env.now());
                                 } else {
                                   respond.with(binding.error());
                                 }
                               });
}

void resolve(Peer& peer, std::string_view name, Duration timeout, const Respond& respond) {
  locate(peer, name, timeout, respond, [&peer, respond](const Binding& binding, Duration left) {
    const auto fill = [binding](const FoundOwner& owner, api::Response& response) {
      api::Resolution& resolution = *response.mutable_resolution();
      resolution.set_name(binding.name.text());
      resolution.set_fingerprint(binding.key.fingerprint());
      resolution.set_location(binding.location.text());
      // The super peer may be gone while the lease lives on.
      const RingId id = binding.location.ring_id;
      *resolution.mutable_super_peer() =
          to_api(describe(owner.contact.ring_id == id ? owner.contact : Contact{{}, id}));
    };
    peer.overlay.lookup.find_owner(binding.location.ring_id, left, responding<FoundOwner>(respond, fill));
  });
}

void ping(Peer& peer, std::string_view name, Duration timeout, const Respond& respond) {
  const auto recipient = Recipient::parse(name);
  if (!recipient) return respond.with(recipient.error());
  peer.diagnostics.pinger.ping(
      *recipient, timeout, responding<chord::Pong>(respond, [](const auto& pong, auto& response) {
        response.mutable_pong()->set_rtt_us(static_cast<std::uint64_t>(pong.rtt.count()));
        response.mutable_pong()->set_hops(pong.hops);
        response.mutable_pong()->set_role(static_cast<api::Role>(pong.role));
        if (pong.reachable) response.mutable_pong()->set_reachable(*pong.reachable);
        response.mutable_pong()->set_version(pong.version);
        if (pong.estimated_rtt) {
          response.mutable_pong()->set_estimated_rtt_us(
              static_cast<std::uint64_t>(pong.estimated_rtt->count()));
        }
      }));
}

void trace(Peer& peer, RingId id, Duration timeout, const Respond& respond) {
  Overlay& overlay = peer.overlay;
  if (!overlay.self.location()) return respond.with(not_connected());
  if (const auto allowed = overlay.roster.check_full(overlay.self.id()); !allowed)
    return respond.with(allowed);
  const Contact start = overlay.ring.member() ? overlay.self.contact() : *overlay.uplink.super_peer();
  const auto fill = [](const std::vector<Visit>& visits, api::Response& response) {
    for (const Visit& visit : visits) {
      api::Hop& hop = *response.mutable_trace()->add_hops();
      *hop.mutable_peer() = to_api(describe(visit.contact));
      hop.set_rtt_us(static_cast<std::uint64_t>(visit.rtt.count()));
      hop.set_answered(visit.answered);
    }
  };
  overlay.lookup.walk(id, {start}, timeout, responding<std::vector<Visit>>(respond, fill));
}

void ring(Peer& peer, Duration timeout, const Respond& respond) {
  const auto fill = [](const std::vector<Contact>& contacts, api::Response& response) {
    auto& peers = *response.mutable_ring()->mutable_peers();
    for (const Contact& contact : contacts) peers.Add(to_api(describe(contact)));
  };
  peer.membership.super_peers.fetch(timeout, responding<std::vector<Contact>>(respond, fill));
}

void members(Peer& peer, Duration timeout, const Respond& respond) {
  const auto fill = [](const std::vector<chord::Member>& found, api::Response& response) {
    for (const chord::Member& each : found) {
      api::Members::Member& member = *response.mutable_members()->add_members();
      *member.mutable_peer() = to_api(each.peer);
      member.set_role(static_cast<api::Role>(each.role));
      if (each.coordinate) *member.mutable_coordinate() = to_api(*each.coordinate);
    }
  };
  peer.diagnostics.member_query.take(timeout, responding<std::vector<chord::Member>>(respond, fill));
}

}  // namespace

void answer_query(Peer& peer, const api::Request& request, Duration timeout, const Respond& respond) {
  switch (request.call_case()) {
    case api::Request::kHello:
      return respond(hello_of(peer));
    case api::Request::kStatus:
      return peer.membership.super_peers.count(
          [&peer, respond](std::size_t count) { respond(status_of(peer, count)); });
    case api::Request::kLinks:
      return respond(links_of(peer));
    case api::Request::CALL_NOT_SET:
      return respond.with(invalid("this daemon does not know that request; it may be too old"));
    default:
      break;
  }
  if (!peer.membership.own.running()) return respond.with(*peer.problem());
  if (request.has_ring()) return ring(peer, timeout, respond);
  if (request.has_members()) return members(peer, timeout, respond);
  if (request.has_resolve()) return resolve(peer, request.resolve(), timeout, respond);
  if (request.has_ping()) return ping(peer, request.ping(), timeout, respond);
  if (request.trace().has_key()) {
    const auto checked = check_key(request.trace().key());
    if (!checked) return respond.with(checked);
    return trace(peer, RingId::of(request.trace().key()), timeout, respond);
  }
  locate(peer, request.trace().name(), timeout, respond,
         [&peer, respond](const Binding& binding, Duration left) {
           trace(peer, binding.location.ring_id, left, respond);
         });
}

}  // namespace chordd
