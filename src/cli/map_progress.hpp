#pragma once

#include <chrono>
#include <deque>
#include <string>

#include "chord/batch.hpp"

namespace chordd::cli {

/// The line that `map` keeps on a terminal.
class MapProgress {
 public:
  /// `share_read` is of the input: 1 after its end, and 0 while its length is not known.
  std::string line(const chord::BatchProgress& progress, std::uint64_t failed, double share_read);

 private:
  /// How many jobs had finished when.
  std::deque<std::pair<std::chrono::steady_clock::time_point, std::uint64_t>> samples_;
};

}  // namespace chordd::cli
