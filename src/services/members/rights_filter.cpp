#include "services/members/rights_filter.hpp"

#include "core/limits.hpp"
#include "services/members/frame_rights.hpp"

namespace chordd {

RightsFilter::RightsFilter(Overlay& overlay) : overlay_(overlay), roster_(overlay.roster) {
  overlay.links.screen_outgoing = std::bind_front(&RightsFilter::passes_to, this);
}

bool RightsFilter::passes_from(PeerId member, wire::Header& header, const Payload& payload) {
  const FrameRights rights(roster_, member, header, payload.view());
  if (!header.has_route()) return static_cast<bool>(rights.check_sent());
  wire::Route& route = *header.mutable_route();
  if (route.hops() != 1 || PeerId{route.from_peer_id()} != member ||
      std::cmp_greater(route.to_size(), limits::recipients))
    return false;
  if (const auto allowed = rights.check_sent(); !allowed) {
    overlay_.router.refuse(header, allowed.error());
    return false;
  }
  google::protobuf::RepeatedPtrField<wire::Target> targets;
  google::protobuf::RepeatedPtrField<wire::Target> kept;
  targets.Swap(route.mutable_to());
  for (const wire::Target& target : targets) {
    if (const auto allowed = rights.check_target(PeerId{target.peer_id()}); allowed) {
      *kept.Add() = target;
    } else {
      *route.add_to() = target;
      overlay_.router.refuse(header, allowed.error());
      route.clear_to();
    }
  }
  kept.Swap(route.mutable_to());
  return !route.to().empty();
}

bool RightsFilter::passes_to(PeerId member, const wire::Header& header, const Payload& payload) {
  const auto allowed = FrameRights(roster_, member, header, payload.view()).check_received();
  if (!allowed && header.has_route()) overlay_.router.refuse(header, allowed.error());
  return static_cast<bool>(allowed);
}

}  // namespace chordd
