#pragma once

#include <condition_variable>
#include <deque>
#include <list>

#include "cli/arguments.hpp"
#include "cli/prefetch.hpp"
#include "cli/program.hpp"

namespace chordd::cli {

/// `chordctl queue work`. One thread fetches jobs, one for each slot runs them, and one delivers the results,
/// so that no command waits for the network.
class Worker {
 public:
  Worker(chord::Node& node, const Arguments& arguments, const Program& program);

  /// Ends the process.
  [[noreturn]] void run();

 private:
  using Lock = std::unique_lock<std::mutex>;
  using Time = std::chrono::steady_clock::time_point;

  /// It only moves forward.
  enum class State {
    Working,
    /// No job is begun any more, but those that run may end.
    Draining,
    /// The commands are being stopped.
    Stopping,
  };

  struct Slot {
    explicit Slot(const Program& program) : runner(program) {}

    Runner runner;
    /// Without its payload.
    std::optional<chord::Job> job;
    Time begun;
  };

  struct Waiting {
    chord::Job job;
    Time since;
  };

  void fetch_jobs();
  std::optional<chord::TakeOptions> next_take() const;
  void on_taken(Lock& lock, const chord::TakeOptions& asked, std::vector<chord::Job> jobs);
  bool host_is_busy() const;
  bool idle() const { return busy_ == 0 && waiting_.empty(); }

  void run_jobs(Slot& slot);
  void on_failure(Lock& lock, const chord::Job& job, const chord::JobFailure& failure);

  void deliver_results();
  chord::Result<void> deliver(const std::vector<chord::Job>& jobs, const std::vector<std::string>& outputs);

  void oversee(Lock& lock);
  void release_waiting(Lock& lock);
  int conclude();
  bool outlasts(const chord::Error& error) const;
  void enter(State state);
  void stop_for(const chord::Error& error);

  chord::Node& node_;
  const Arguments& arguments_;
  std::list<Slot> slots_;

  /// For all that follows, and the slots' jobs.
  std::mutex mutex_;
  std::condition_variable job_waits_;
  std::condition_variable room_made_;
  std::condition_variable result_waits_;
  std::condition_variable progressed_;
  State state_ = State::Working;
  std::deque<Waiting> waiting_;
  /// Slots that run a job, or rest after a failure.
  unsigned busy_ = 0;
  /// Jobs that have succeeded, and their outputs.
  std::vector<chord::Job> succeeded_;
  std::vector<std::string> outputs_;
  /// Of those, and of the ones that are being delivered.
  std::size_t undelivered_bytes_ = 0;
  Prefetch prefetch_;
  /// The last take got nothing; and no job has ended since one that only fetched ahead got nothing.
  bool queue_dry_ = false;
  bool nothing_ahead_ = false;
  bool fetching_ = true;
  Time idle_since_;
  /// Jobs that were taken and not given back, and those of them that have run.
  std::uint64_t taken_ = 0;
  std::uint64_t performed_ = 0;
  int failed_in_a_row_ = 0;
  /// Why it ends.
  std::optional<chord::Error> error_;
  int signal_ = 0;
  bool reader_gone_ = false;
};

}  // namespace chordd::cli
