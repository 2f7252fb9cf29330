#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "core/ring_id.hpp"

namespace chordd {

struct RangeShare {
  /// An index into the peers.
  std::size_t peer = 0;
  RingRange range;

  bool operator==(const RangeShare&) const = default;
};

/// Shares out a range among the peers that `self` has links to, so that each ID goes to the closest peer at
/// or before it. What lies from `self` up to its successor has no other peer in it and goes to nobody. The
/// peers are distinct and in clockwise order from `self`.
std::vector<RangeShare> split_range(RingId self, std::span<const RingId> peers, RingRange range);

}  // namespace chordd
