#pragma once

#include <array>
#include <cmath>
#include <cstddef>
#include <optional>

#include "core/time.hpp"
#include "proto/coordinate.pb.h"

namespace chordd {

namespace wire = chord::wire;

inline double in_ms(Duration duration) {
  return std::chrono::duration<double, std::milli>(duration).count();
}

/// A Vivaldi coordinate, in milliseconds of round-trip time. The height stands for the access link, which
/// every path crosses.
struct Coordinate {
  static constexpr std::size_t dimensions = 4;
  /// No round trip is longer, so no coordinate is further out.
  static constexpr double furthest_ms = 120'000;

  std::array<double, dimensions> position{};
  double height = 0;
  /// Relative, from 0 to 1.
  double error = 1;

  /// Empty if any part is missing, not finite, negative where it cannot be, or absurd.
  static std::optional<Coordinate> decode(const wire::Coordinate& message);
  void encode(wire::Coordinate& message) const;

  /// Between the positions alone.
  double distance_ms(const Coordinate& other) const;
  /// How far a peer has moved whose coordinate was the other.
  double shift_ms(const Coordinate& other) const {
    return distance_ms(other) + std::abs(height - other.height);
  }
  double rtt_ms(const Coordinate& other) const { return distance_ms(other) + height + other.height; }
  /// The most that going by way of a relay adds to a round trip: the way there, and its access link twice.
  double detour_ms(const Coordinate& relay) const { return distance_ms(relay) + 2 * relay.height; }
  bool trusted() const { return error < 0.25; }
};

}  // namespace chordd
