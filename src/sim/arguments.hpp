#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/result.hpp"

namespace chordd::sim {

struct Arguments {
  std::string scenario;
  /// KEY=VALUE, from --set and then from --seed and --peers.
  std::vector<std::string> assignments;
  std::string matrix;
  std::string report;
  std::string topology;
  bool json = false;
  bool verbose = false;

  /// The command that repeats the run, for a shell.
  std::string replay(std::string_view program, std::uint64_t seed) const;
};

/// Empty if it only asked for the help or the version, which have then been printed.
Result<std::optional<Arguments>> parse_arguments(int argc, const char* const* argv);

}  // namespace chordd::sim
