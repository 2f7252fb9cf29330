#include "sim/results.hpp"

#include <algorithm>
#include <numeric>

namespace chordd::sim {
namespace {

std::optional<double> ratio(double part, std::size_t whole) {
  return whole == 0 ? std::nullopt : std::optional(part / static_cast<double>(whole));
}

}  // namespace

Tally Tally::of(const std::vector<Trial>& trials, Duration from, Duration until) {
  Tally tally;
  // Trials are in the order of their start.
  for (auto trial = std::ranges::lower_bound(trials, from, {}, &Trial::start);
       trial != trials.end() && trial->start < until; ++trial) {
    if (trial->outcome == Trial::Outcome::Void) continue;
    ++tally.count;
    if (trial->outcome == Trial::Outcome::Succeeded) {
      tally.hops += trial->hops;
      tally.time += trial->took;
    } else {
      ++tally.failed;
    }
  }
  return tally;
}

std::optional<double> Tally::success() const {
  return ratio(static_cast<double>(count - failed), count);
}

std::optional<double> Tally::mean_hops() const {
  return ratio(static_cast<double>(hops), count - failed);
}

std::optional<double> Tally::mean_ms() const {
  return ratio(in_ms(time), count - failed);
}

std::optional<double> Results::connectivity_min() const {
  std::optional<double> worst;
  if (messages.empty()) return worst;
  for (Duration from = messages.front().start; from <= messages.back().start; from += 1min) {
    if (const auto share = Tally::of(messages, from, from + 1min).success())
      worst = std::min(worst.value_or(1), *share);
  }
  return worst;
}

double mean(const std::vector<double>& values) {
  return ratio(std::accumulate(values.begin(), values.end(), 0.0), values.size()).value_or(0);
}

}  // namespace chordd::sim
