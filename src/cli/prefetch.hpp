#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>

namespace chordd::cli {

/// How many jobs a worker keeps waiting: as many as it gets through while it fetches more. For jobs that take
/// much longer than a fetch, that is none.
class Prefetch {
 public:
  using Seconds = std::chrono::duration<double>;

  void note_fetch(Seconds taken) { fetch_ += (std::min(taken, longest_fetch) - fetch_) / 4; }
  void note_success(Seconds taken) {
    // A long job counts at once, and short ones only by and by.
    job_ = successes_ == 0 ? taken : job_ + (taken - job_) / (taken > job_ ? 2 : 8);
    ++successes_;
  }
  /// After a failure, or when jobs have waited for too long.
  void start_over() { successes_ = 0; }

  std::size_t target(unsigned slots) const {
    // It grows with the evidence, so that one quick job does not fetch hundreds of slow ones.
    const auto most = static_cast<double>(std::min(2 * successes_, most_waiting));
    return static_cast<std::size_t>(std::min(most, slots * horizon() / std::max(job_, Seconds(1e-4))));
  }
  /// A job that has waited for this long is better off with another worker.
  Seconds patience() const { return 2 * horizon() + Seconds(0.5); }

 private:
  static constexpr Seconds longest_fetch{2};
  /// Even next to its queue, a fetch for each trivial job would cost as much as the job.
  static constexpr Seconds shortest_horizon{0.03};
  static constexpr std::size_t most_waiting = 500;

  /// More is fetched when half is used up, which leaves half a fetch to spare.
  Seconds horizon() const { return std::max(3 * fetch_, shortest_horizon); }

  Seconds fetch_{};
  Seconds job_{};
  std::size_t successes_ = 0;
};

}  // namespace chordd::cli
