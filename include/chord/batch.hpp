#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "chord/data.hpp"

namespace chord {

struct BatchOptions {
  /// With a name, the batch goes on without this program, and whoever submits the same jobs under that name
  /// gets the same results. Without one, it is withdrawn when its Node goes.
  std::string name{};
  /// Results come in the order of the jobs, or else as they are ready.
  bool ordered = true;
  /// As in PushOptions.
  unsigned tries = 0;
  int priority = 0;
  /// For each question to the queue.
  std::chrono::milliseconds timeout = default_timeout;
};

struct JobResult {
  /// The job's place among those that were submitted, from 1.
  std::uint64_t number = 0;
  std::uint64_t id = 0;
  std::string output;
  /// Set if it has failed for good.
  std::optional<JobFailure> failure{};
};

struct BatchProgress {
  std::uint64_t submitted = 0;
  /// Those that have a result, and those whose result has been collected.
  std::uint64_t finished = 0;
  std::uint64_t collected = 0;
  /// Of the whole queue, as in QueueStat.
  unsigned workers = 0;
  std::size_t leased = 0;
  /// The input has ended, and every result has been collected.
  bool done = false;
};

/// Jobs whose outputs come back, each exactly once however often the job runs. Node::open_batch makes it, and
/// it must not outlive that Node.
///
/// One thread may submit while another collects. A call that has failed may be made again, with the same
/// arguments.
class Batch {
 public:
  Batch(Batch&&) noexcept;
  Batch& operator=(Batch&&) noexcept;
  ~Batch();

  /// How many jobs to submit now, at most. It is zero while enough are under way, so that an input of any
  /// length takes bounded memory.
  std::size_t room() const;
  Result<void> submit(const std::vector<std::string>& jobs);
  /// There are no more jobs. If none was submitted to a batch with a name, those that it has are collected.
  Result<void> end_input();
  /// The next results; none if there is none within the wait, or within five seconds.
  Result<std::vector<JobResult>> collect(std::chrono::milliseconds wait = std::chrono::seconds(1));
  /// As of the last answer of the queue.
  BatchProgress progress() const;
  /// Removes the jobs and results that are left, and returns how many jobs those were. Until then a batch
  /// with a name keeps all its results, for up to 30 days. Nothing can be submitted afterwards.
  Result<std::uint64_t> withdraw();

 private:
  friend class Node;
  struct State;

  explicit Batch(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace chord
