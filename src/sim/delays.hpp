#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string_view>
#include <vector>

#include "core/result.hpp"
#include "core/time.hpp"

namespace chordd::sim {

/// The one-way delay between two machines, by their numbers.
using Delays = std::function<Duration(std::size_t from, std::size_t to)>;

Delays uniform_delays(Duration delay);
/// Machines gather round a few cities on a plane, each behind an access link of its own, and every path has a
/// fixed detour. The whole is scaled to the mean delay.
Delays synthetic_delays(Duration mean, std::uint64_t seed);

/// Round-trip times in milliseconds; the row is the sender.
struct RttMatrix {
  std::size_t size = 0;
  std::vector<double> ms;

  /// One row a line, separated by tabs, spaces, commas or semicolons. A missing measurement (zero, negative,
  /// NaN or empty) is taken from the opposite direction, or else the best detour. An error begins with
  /// FILE:LINE.
  static Result<RttMatrix> parse(std::string_view text, std::string_view file);
};

/// Machine n is row n; machines beyond the last row share hosts with the first ones.
Delays matrix_delays(RttMatrix matrix);

}  // namespace chordd::sim
