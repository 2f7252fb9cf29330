#pragma once

#include <compare>
#include <cstdint>
#include <string>
#include <string_view>

namespace chordd {

/// A point on the ring. Arithmetic wraps round.
struct RingId {
  std::uint64_t value = 0;

  /// Where a key lies: the first eight bytes of its SHA-256.
  static RingId of(std::string_view key);

  std::string hex() const;
  RingId operator+(std::uint64_t steps) const { return {value + steps}; }
  RingId operator-(std::uint64_t steps) const { return {value - steps}; }
  auto operator<=>(const RingId&) const = default;
};

/// The clockwise distance.
constexpr std::uint64_t distance(RingId from, RingId to) {
  return to.value - from.value;
}

/// The distance the shorter way round.
constexpr std::uint64_t separation(RingId one, RingId other) {
  return distance(one, other) < distance(other, one) ? distance(one, other) : distance(other, one);
}

/// Whether id lies in (after, last]. Equal ends make the whole ring.
constexpr bool in_arc(RingId id, RingId after, RingId last) {
  return distance(after, id) - 1 <= distance(after, last) - 1;
}

/// Whether id lies in (after, before). Equal ends make the whole ring but for that point.
constexpr bool between(RingId id, RingId after, RingId before) {
  return in_arc(id, after, before) && id != before;
}

/// The IDs from first clockwise to last, both included. Never empty.
struct RingRange {
  RingId first;
  RingId last;

  constexpr bool contains(RingId id) const { return distance(first, id) <= distance(first, last); }
  bool operator==(const RingRange&) const = default;
};

}  // namespace chordd
