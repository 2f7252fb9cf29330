#include "node/api/api_conversions.hpp"

namespace chordd {

static_assert(static_cast<int>(ErrorCode::NotFound) == api::Error::NOT_FOUND);
static_assert(static_cast<int>(chord::Role::Super) == api::SUPER);
static_assert(static_cast<int>(chord::Scope::Stream) == api::STREAM);
static_assert(static_cast<int>(chord::Unheld::Successor) == api::Send::SUCCESSOR);
static_assert(static_cast<int>(chord::LinkKind::Direct) == api::Link::DIRECT);
static_assert(static_cast<int>(chord::NatMapping::Symmetric) == api::Nat::MAPPING_SYMMETRIC);
static_assert(static_cast<int>(chord::NatFiltering::AddressAndPort) == api::Nat::FILTERING_ADDRESS_AND_PORT);
static_assert(static_cast<int>(chord::EventKind::SelfChanged) == api::Event::SELF_CHANGED);

api::Error to_api(const Error& error) {
  api::Error message;
  message.set_code(static_cast<api::Error::Code>(error.code));
  message.set_message(error.message);
  return message;
}

Error from_api(const api::Error& error) {
  const bool known = api::Error::Code_IsValid(error.code());
  return {known ? static_cast<ErrorCode>(error.code()) : ErrorCode::Failed, error.message()};
}

api::Peer to_api(const chord::PeerInfo& peer) {
  api::Peer message;
  message.set_name(peer.name);
  message.set_ring_id(peer.ring_id);
  message.set_address(peer.address);
  return message;
}

chord::PeerInfo from_api(const api::Peer& peer) {
  return {peer.name(), peer.ring_id(), peer.address()};
}

api::Send to_api(const chord::Destination& to) {
  api::Send send;
  send.set_scope(static_cast<api::Scope>(to.scope));
  for (const std::string& name : to.names) send.add_names(name);
  send.set_first(to.first);
  send.set_last(to.last);
  send.set_limit(to.count);
  send.set_unheld(static_cast<api::Send::Unheld>(to.unheld));
  return send;
}

chord::Destination from_api(const api::Send& send) {
  chord::Destination to = chord::Destination::range(send.first(), send.last());
  to.scope = static_cast<chord::Scope>(send.scope());
  to.names.assign(send.names().begin(), send.names().end());
  to.count = send.limit();
  to.unheld = static_cast<chord::Unheld>(send.unheld());
  return to;
}

api::Receipt to_api(const chord::Receipt& receipt) {
  api::Receipt message;
  message.set_reached(static_cast<std::uint32_t>(receipt.reached));
  for (const chord::Failure& failure : receipt.failures) {
    api::Receipt::Failure& out = *message.add_failures();
    out.set_recipient(failure.recipient);
    *out.mutable_error() = to_api(failure.error);
  }
  return message;
}

chord::Receipt receipt_in(const Result<api::Response>& response) {
  if (!response) return {0, {{{}, response.error()}}};
  chord::Receipt receipt{response->receipt().reached()};
  for (const api::Receipt::Failure& failure : response->receipt().failures()) {
    receipt.failures.push_back({failure.recipient(), from_api(failure.error())});
  }
  return receipt;
}

api::Response response_for(const Result<void>& result) {
  api::Response response;
  response.set_provisional(result.provisional());
  if (!result) *response.mutable_error() = to_api(result.error());
  return response;
}

api::Source to_api(const chord::Source& source) {
  api::Source message;
  message.set_channel(source.channel);
  if (source.kind == chord::Source::Kind::Topic) message.set_topic(source.name);
  if (source.kind == chord::Source::Kind::Streams) message.mutable_streams();
  if (source.kind == chord::Source::Kind::Pattern) message.set_pattern(source.name);
  message.set_group(source.group);
  return message;
}

chord::Source from_api(const api::Source& source) {
  const std::string channel = source.channel().empty() ? chord::default_channel : source.channel();
  if (source.has_topic()) return chord::Source::topic(source.topic(), channel).in_group(source.group());
  if (source.has_pattern()) return chord::Source::pattern(source.pattern(), channel).in_group(source.group());
  return (source.has_streams() ? chord::Source::streams(channel) : chord::Source(channel))
      .in_group(source.group());
}

chord::Source source_of(const api::Delivery& delivery) {
  if (delivery.scope() == api::STREAM) return chord::Source::streams(delivery.channel());
  if (delivery.scope() != api::TOPIC) return delivery.channel();
  chord::Source source = delivery.pattern().empty()
                             ? chord::Source::topic(delivery.topic(), delivery.channel())
                             : chord::Source::pattern(delivery.pattern(), delivery.channel());
  source.group = delivery.group();
  return source;
}

void to_api(const chord::Headers& headers, google::protobuf::RepeatedPtrField<api::Header>& out) {
  for (const auto& [name, value] : headers) {
    api::Header& header = *out.Add();
    header.set_name(name);
    header.set_value(value);
  }
}

chord::Headers from_api(const google::protobuf::RepeatedPtrField<api::Header>& headers) {
  chord::Headers list;
  for (const api::Header& each : headers) list.emplace_back(each.name(), each.value());
  return list;
}

chord::Message from_api(const api::Delivery& delivery) {
  return {delivery.from(),
          delivery.channel(),
          static_cast<chord::Scope>(delivery.scope()),
          {},
          delivery.topic(),
          delivery.reliable(),
          delivery.token(),
          from_api(delivery.headers()),
          delivery.reply_to()};
}

api::Coordinate to_api(const chord::Coordinate& coordinate) {
  api::Coordinate message;
  message.mutable_position()->Add(coordinate.position.begin(), coordinate.position.end());
  message.set_height(coordinate.height);
  message.set_error(coordinate.error);
  return message;
}

chord::Coordinate from_api(const api::Coordinate& coordinate) {
  return {
      {coordinate.position().begin(), coordinate.position().end()}, coordinate.height(), coordinate.error()};
}

api::Nat to_api(const chord::NatInfo& nat) {
  api::Nat message;
  message.set_public_address(nat.public_address);
  message.set_mapping(static_cast<api::Nat::Mapping>(nat.mapping));
  message.set_filtering(static_cast<api::Nat::Filtering>(nat.filtering));
  if (nat.udp) message.set_udp(*nat.udp);
  message.set_stun_server(nat.stun_server);
  return message;
}

chord::NatInfo from_api(const api::Nat& nat) {
  return {nat.public_address(), static_cast<chord::NatMapping>(nat.mapping()),
          static_cast<chord::NatFiltering>(nat.filtering()),
          nat.has_udp() ? std::optional(nat.udp()) : std::nullopt, nat.stun_server()};
}

api::StoreHealth to_api(const chord::StoreHealth& health) {
  api::StoreHealth message;
  message.set_ranges(static_cast<std::uint32_t>(health.ranges));
  message.set_few_copies(static_cast<std::uint32_t>(health.few_copies));
  message.set_provisional(static_cast<std::uint32_t>(health.provisional));
  message.set_unreadable(static_cast<std::uint32_t>(health.unreadable));
  message.set_first_release(static_cast<std::uint32_t>(health.first_release));
  for (const std::string& name : health.awaited) message.add_awaited(name);
  return message;
}

chord::StoreHealth from_api(const api::StoreHealth& health) {
  return {health.ranges(),     health.few_copies(),    health.provisional(),
          health.unreadable(), health.first_release(), {health.awaited().begin(), health.awaited().end()}};
}

api::StoreRange to_api(const chord::StoreRange& range) {
  api::StoreRange message;
  message.set_first(range.first);
  message.set_last(range.last);
  message.set_owner(range.owner);
  message.set_condition(static_cast<api::StoreRange::Condition>(range.condition));
  for (const std::string& name : range.holders) message.add_holders(name);
  for (const std::string& name : range.awaited) message.add_awaited(name);
  message.set_keys(range.keys);
  message.set_jobs(range.jobs);
  message.set_bytes(range.bytes);
  message.set_provisional_writes(range.provisional_writes);
  return message;
}

chord::StoreRange from_api(const api::StoreRange& range) {
  const bool known = api::StoreRange::Condition_IsValid(range.condition());
  return {range.first(),
          range.last(),
          range.owner(),
          known ? static_cast<chord::RangeCondition>(range.condition()) : chord::RangeCondition::Provisional,
          {range.holders().begin(), range.holders().end()},
          {range.awaited().begin(), range.awaited().end()},
          range.keys(),
          range.jobs(),
          range.bytes(),
          range.provisional_writes()};
}

chord::Consistency from_api(api::Consistency consistency) {
  return api::Consistency_IsValid(consistency) ? static_cast<chord::Consistency>(consistency)
                                               : chord::Consistency::Strict;
}

namespace {

/// A daemon of release 0.1 tells of no trouble beyond its problem.
std::optional<Error> problem_in(const api::Status& status) {
  if (status.has_trouble()) return from_api(status.trouble());
  if (status.has_problem()) return from_api(status.problem());
  return std::nullopt;
}

}  // namespace

chord::Status from_api(const api::Status& status) {
  return {.self = from_api(status.self()),
          .fingerprint = status.fingerprint(),
          .connected = status.connected(),
          .role = status.role() == api::SUPER ? chord::Role::Super : chord::Role::Edge,
          .role_reason = status.role_reason(),
          .reachable = status.has_reachable() ? std::optional(status.reachable()) : std::nullopt,
          .super_peer = status.super_peer(),
          .successor = status.successor(),
          .predecessor = status.predecessor(),
          .edge_peers = status.edge_peers(),
          .super_peers = status.super_peers(),
          .location = status.location(),
          .problem = problem_in(status),
          .counters = {status.counters().begin(), status.counters().end()},
          .standby = status.standby(),
          .coordinate = from_api(status.coordinate()),
          .nat = from_api(status.nat()),
          .ready = status.ready(),
          .version = status.version(),
          .store_used = status.store_used(),
          .store_quota = status.store_quota(),
          .store_health = from_api(status.store_health())};
}

}  // namespace chordd
