#pragma once

#include "core/identity.hpp"
#include "core/limits.hpp"
#include "core/lru_map.hpp"
#include "core/time.hpp"

namespace chordd {

/// What all channels of a peer have to know of each other.
struct ChannelLoad {
  static constexpr std::size_t most_allowed = 3 * limits::mib;
  static constexpr std::size_t least_allowed = 256 * limits::kib;
  static constexpr std::size_t crowded_from = 64 * limits::mib;

  /// What one channel may hold, in each direction.
  std::size_t allowance() const { return held < crowded_from ? most_allowed : least_allowed; }

  /// Bytes that are not acknowledged yet, or have arrived and are not taken yet.
  std::size_t held = 0;
  /// Until when somebody may be typing to or from that peer, so that the queues on the way are to be kept
  /// short.
  LruMap<PeerId, TimePoint> typing_until{256};
};

}  // namespace chordd
