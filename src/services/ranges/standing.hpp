#pragma once

#include "proto/ranges.pb.h"
#include "services/ranges/quorum.hpp"
#include "services/ranges/range_map.hpp"

// What peers tell each other of ranges, and how that travels.
namespace chordd {

namespace wire = chord::wire;

using RangePiece = RangeMap<RangeState>::Piece;
using WireRanges = google::protobuf::RepeatedPtrField<wire::RangeState>;

/// A peer that has so many pieces learns of no others.
inline constexpr std::size_t max_range_pieces = 4096;

/// What a peer says of itself and of some ranges. ranges.proto describes the fields.
struct Standing {
  /// Empty if anything in it is malformed.
  static std::optional<Standing> decode(const wire::Standing& message);
  void encode(wire::Standing& message) const;

  Vote vote(PeerId peer, RingId id) const;
  /// It may be made a holder.
  bool willing() const { return in_ring && !leaving; }

  std::uint64_t disk = 0;
  std::vector<RangePiece> pieces;
  bool in_ring = false;
  bool leaving = false;
  bool promoting = false;
  bool upgrading = false;
  bool rolled_back = false;
};

void encode_piece(const RangePiece& piece, wire::RangeState& message);
/// Each is empty if anything in it is malformed.
std::optional<RangePiece> decode_piece(const wire::RangeState& message);
std::optional<std::vector<RangePiece>> decode_pieces(const WireRanges& messages);

}  // namespace chordd
