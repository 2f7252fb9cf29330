#pragma once

#include <cstddef>
#include <optional>
#include <string_view>

#include "core/random.hpp"
#include "core/result.hpp"

namespace chordd::sim {

/// How often something happens in a phase: `10`, `50%`, `0.4/s`, `30%/m`. The number may be a range,
/// `0..2/m`, from which the seed picks.
struct Amount {
  double low = 0;
  double high = 0;
  /// Of the peers that are running when the phase begins.
  bool share = false;
  /// Without it, everything happens at the phase's first instant.
  std::optional<Duration> per;

  static Result<Amount> parse(std::string_view text);
  /// A plain number or range of whole numbers, within bounds.
  static Result<Amount> parse_count(std::string_view text, double least, double most);

  std::size_t draw(Random& random, std::size_t peers, Duration phase) const;
};

/// A duration, or a range of them: `25s`, `1s..5s`.
struct Span {
  Duration low{};
  Duration high{};

  static Result<Span> parse(std::string_view text);
  Duration draw(Random& random) const { return random.between(low, high); }
};

/// From 0 to 1, or a percentage.
Result<double> parse_share(std::string_view text);

}  // namespace chordd::sim
