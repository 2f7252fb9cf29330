#pragma once

#include <functional>
#include <optional>
#include <string_view>

#include "sim/delays.hpp"
#include "sim/results.hpp"
#include "sim/scenario.hpp"

namespace chordd::sim {

struct RunOptions {
  /// In place of the scenario's synthetic or uniform delays.
  std::optional<RttMatrix> matrix;
  /// The share done, and the phase under way.
  std::function<void(double, std::string_view)> progress;
  Log::Sink log;
};

/// Starts the peers and lets them converge; plays the phases; then ends all faults and lets them converge
/// again. Fails only for a scenario that cannot be played.
Result<Results> run_scenario(const Scenario& scenario, const RunOptions& options);

}  // namespace chordd::sim
