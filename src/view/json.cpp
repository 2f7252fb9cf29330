#include "view/json.hpp"

#include "view/words.hpp"

namespace chordd::view {
namespace {

Json json_of(const chord::Coordinate& coordinate) {
  return {{"position", coordinate.position}, {"height", coordinate.height}, {"error", coordinate.error}};
}

}  // namespace

Json or_null(const std::string& text) {
  return text.empty() ? Json() : Json(text);
}

Json json_of(const chord::Status& status) {
  return {{"name", status.self.name},
          {"fingerprint", status.fingerprint},
          {"version", status.version},
          {"ready", status.ready},
          {"connected", status.connected},
          {"role", word_for(status.role)},
          {"role_reason", status.role_reason},
          {"ring_id", ring_id_text(status.self.ring_id)},
          {"address", status.self.address},
          {"location", or_null(status.location)},
          {"reachable", status.reachable ? Json(*status.reachable) : Json()},
          {"public_address", or_null(status.nat.public_address)},
          {"nat",
           {{"mapping", word_for(status.nat.mapping)},
            {"filtering", word_for(status.nat.filtering)},
            {"udp", status.nat.udp ? Json(*status.nat.udp) : Json()},
            {"stun_server", or_null(status.nat.stun_server)}}},
          {"super_peer", or_null(status.super_peer)},
          {"standby", or_null(status.standby)},
          {"successor", or_null(status.successor)},
          {"predecessor", or_null(status.predecessor)},
          {"edge_peers", status.edge_peers},
          {"super_peers", status.super_peers},
          {"problem", status.problem ? Json(status.problem->message) : Json()},
          {"coordinate", json_of(status.coordinate)},
          {"store",
           {{"used", status.store_used},
            {"quota", status.store_quota},
            {"ranges", status.store_health.ranges},
            {"few_copies", status.store_health.few_copies},
            {"provisional", status.store_health.provisional},
            {"unreadable", status.store_health.unreadable},
            {"first_release", status.store_health.first_release},
            {"awaited", status.store_health.awaited}}},
          {"counters", status.counters}};
}

Json json_of(const chord::PeerInfo& peer) {
  return {{"name", peer.name}, {"ring_id", ring_id_text(peer.ring_id)}, {"address", peer.address}};
}

Json json_of(const chord::LinkInfo& link) {
  Json object = json_of(link.peer);
  object["kind"] = word_for(link.kind);
  object["rtt_ms"] = milliseconds(link.rtt);
  return object;
}

Json json_of(const chord::Member& member) {
  Json object = json_of(member.peer);
  object["role"] = word_for(member.role);
  object["coordinate"] = member.coordinate ? json_of(*member.coordinate) : Json();
  return object;
}

Json json_of(const chord::Hop& hop, std::size_t number) {
  Json object = json_of(hop.peer);
  object["hop"] = number;
  object["rtt_ms"] = hop.answered ? Json(milliseconds(hop.rtt)) : Json();
  return object;
}

}  // namespace chordd::view
