#include "services/ranges/standing.hpp"

#include <algorithm>

#include "core/limits.hpp"
#include "core/name.hpp"
#include "services/records/records.hpp"

namespace chordd {
namespace {

void encode_set(const ReplicaSet& set, wire::ReplicaSet& message) {
  message.set_lineage(set.lineage);
  message.set_epoch(set.epoch);
  for (const Holder& each : set.members) {
    wire::Holder& holder = *message.add_members();
    holder.set_peer_id(raw(each.peer));
    holder.set_disk_id(each.disk);
    holder.set_ring_id(each.ring_id.value);
    holder.set_name(each.name);
  }
  message.mutable_absorbed()->Add(set.absorbed.begin(), set.absorbed.end());
}

std::optional<ReplicaSet> decode_set(const wire::ReplicaSet& message) {
  if (message.members().empty() || std::cmp_greater(message.members_size(), full_copies) ||
      std::cmp_greater(message.absorbed_size(), ReplicaSet::max_absorbed) || message.epoch() >= latest_time) {
    return std::nullopt;
  }
  ReplicaSet set{
      message.lineage(), message.epoch(), {}, {message.absorbed().begin(), message.absorbed().end()}};
  for (const wire::Holder& each : message.members()) {
    const PeerId before = set.members.empty() ? PeerId::None : set.members.back().peer;
    if (PeerId{each.peer_id()} <= before || !Name::parse(each.name())) return std::nullopt;
    set.members.push_back({PeerId{each.peer_id()}, each.disk_id(), RingId{each.ring_id()}, each.name()});
  }
  return set;
}

void encode_proposal(const Proposal& proposal, wire::Proposal& message) {
  message.set_round(proposal.ballot.round);
  message.set_proposer(proposal.ballot.proposer);
  encode_set(proposal.set, *message.mutable_set());
}

std::optional<Proposal> decode_proposal(const wire::Proposal& message) {
  auto set = decode_set(message.set());
  if (!set || message.round() >= latest_time) return std::nullopt;
  return Proposal{{message.round(), message.proposer()}, std::move(*set)};
}

}  // namespace

void encode_piece(const RangePiece& piece, wire::RangeState& message) {
  const RangeState& state = piece.value;
  message.set_first(piece.range.first.value);
  message.set_last(piece.range.last.value);
  for (const ReplicaSet& each : state.sets) encode_set(each, *message.add_sets());
  if (state.promised) encode_proposal(*state.promised, *message.mutable_promised());
  if (state.accepted) encode_proposal(*state.accepted, *message.mutable_accepted());
  message.set_waited_ms(whole_ms<std::uint64_t>(state.waited));
  for (const std::string& name : state.forgotten) message.add_forgotten(name);
}

std::optional<RangePiece> decode_piece(const wire::RangeState& message) {
  if (message.first() > message.last() || std::cmp_greater(message.sets_size(), RangeState::max_sets) ||
      std::cmp_greater(message.forgotten_size(), RangeState::max_forgotten)) {
    return std::nullopt;
  }
  RangeState state;
  for (const wire::ReplicaSet& each : message.sets()) {
    const auto set = decode_set(each);
    if (!set) return std::nullopt;
    state.learn(*set);
  }
  if (message.has_promised()) state.promised = decode_proposal(message.promised());
  if (message.has_accepted()) state.accepted = decode_proposal(message.accepted());
  if (message.has_promised() != state.promised.has_value() ||
      message.has_accepted() != state.accepted.has_value())
    return std::nullopt;
  if (state.accepted && (!state.promised || state.promised->ballot < state.accepted->ballot))
    return std::nullopt;
  state.waited =
      std::chrono::milliseconds(std::min(message.waited_ms(), whole_ms<std::uint64_t>(limits::max_life)));
  for (const std::string& name : message.forgotten()) {
    if (!Name::parse(name)) return std::nullopt;
    state.forgotten.insert(name);
  }
  return RangePiece{{RingId{message.first()}, RingId{message.last()}}, std::move(state)};
}

std::optional<std::vector<RangePiece>> decode_pieces(const WireRanges& messages) {
  if (std::cmp_greater(messages.size(), 2 * max_range_pieces)) return std::nullopt;
  std::vector<RangePiece> pieces;
  for (const wire::RangeState& each : messages) {
    auto piece = decode_piece(each);
    if (!piece) return std::nullopt;
    pieces.push_back(std::move(*piece));
  }
  return pieces;
}

std::optional<Standing> Standing::decode(const wire::Standing& message) {
  auto pieces = decode_pieces(message.ranges());
  if (!pieces || message.disk_id() == 0) return std::nullopt;
  return Standing{message.disk_id(),   std::move(*pieces),  message.in_ring(),    message.leaving(),
                  message.promoting(), message.upgrading(), message.rolled_back()};
}

void Standing::encode(wire::Standing& message) const {
  message.set_disk_id(disk);
  for (const RangePiece& each : pieces) encode_piece(each, *message.add_ranges());
  message.set_in_ring(in_ring);
  message.set_leaving(leaving);
  message.set_promoting(promoting);
  message.set_upgrading(upgrading);
  message.set_rolled_back(rolled_back);
}

Vote Standing::vote(PeerId peer, RingId id) const {
  const auto piece =
      std::ranges::find_if(pieces, [&](const RangePiece& each) { return each.range.contains(id); });
  return {peer, disk, piece == pieces.end() ? RangeState() : piece->value};
}

}  // namespace chordd
