#include <fmt/core.h>
#include <unistd.h>

#include <atomic>
#include <condition_variable>
#include <functional>
#include <future>

#include "cli/commands.hpp"
#include "cli/job_lines.hpp"
#include "cli/map_progress.hpp"
#include "cli/persist.hpp"
#include "cli/reader.hpp"
#include "cli/stop_signals.hpp"
#include "view/jobs.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using chord::ErrorCode;
using std::chrono::steady_clock;

constexpr auto progress_period = 200ms;
constexpr auto workers_missed_after = 1s;
constexpr auto answers_missed_after = 15s;
/// Handing jobs to the queue counts as waiting only after this.
constexpr auto submission_late_after = 2s;
/// After this the daemon is left to withdraw the jobs.
constexpr auto withdrawal_awaited = 20s;

/// One thread submits the input and one prints the results. Either may block for long, so the main thread
/// only watches them, and ends the process.
class Mapper {
 public:
  Mapper(chord::Batch& batch, const Arguments& arguments, std::size_t largest_job)
      : batch_(batch), arguments_(arguments), lines_(largest_job, !arguments.batch.empty()) {}

  [[noreturn]] void run();

 private:
  using Lock = std::unique_lock<std::mutex>;

  chord::Result<void> submit_input();
  chord::Result<void> submit(const std::function<chord::Result<void>()>& call);
  steady_clock::duration time_in_submission() const;
  chord::Result<void> print_results();
  void print_result(const chord::JobResult& result);
  bool outlasts(const chord::Error& error) const;
  void end_with(const chord::Error& error);
  void watch();
  bool withdraw();
  int conclude();

  chord::Batch& batch_;
  const Arguments& arguments_;
  JobLines lines_;
  MapProgress progress_;
  const bool on_terminal_ = isatty(STDERR_FILENO) == 1;
  const bool prints_to_terminal_ = isatty(STDOUT_FILENO) == 1;
  std::atomic<double> share_read_ = 0;
  std::atomic<std::uint64_t> failed_ = 0;
  std::atomic<bool> has_dead_letters_ = false;
  std::atomic<bool> input_failed_ = false;

  /// For all that follows.
  std::mutex mutex_;
  std::condition_variable room_made_;
  std::condition_variable ended_;
  /// While it is, nothing is asked of the queue.
  bool printing_ = false;
  steady_clock::time_point last_answer_ = steady_clock::now();
  steady_clock::time_point last_progress_ = last_answer_;
  steady_clock::time_point last_worker_ = last_answer_;
  std::optional<steady_clock::time_point> submitting_since_;
  std::uint64_t finished_ = 0;
  bool said_waiting_ = false;
  bool said_silent_ = false;
  /// Why it ends.
  bool done_ = false;
  std::optional<chord::Error> error_;
  int signal_ = 0;
};

bool Mapper::outlasts(const chord::Error& error) const {
  if (error.code == ErrorCode::NoDaemon) return arguments_.reconnect;
  // A full store empties as results are collected, unless they are kept for a later run.
  const chord::BatchProgress progress = batch_.progress();
  if (error.code == ErrorCode::Overloaded)
    return arguments_.batch.empty() && progress.collected < progress.submitted;
  return error.code == ErrorCode::TimedOut || error.code == ErrorCode::Unreachable ||
         error.code == ErrorCode::NotConnected;
}

void Mapper::end_with(const chord::Error& error) {
  const Lock lock(mutex_);
  if (!error_) error_ = error;
  ended_.notify_one();
}

chord::Result<void> Mapper::submit(const std::function<chord::Result<void>()>& call) {
  Lock lock(mutex_);
  submitting_since_ = steady_clock::now();
  lock.unlock();
  auto submitted = persist(call, [this](const chord::Error& error) { return outlasts(error); });
  lock.lock();
  submitting_since_.reset();
  return submitted;
}

/// With the lock held.
steady_clock::duration Mapper::time_in_submission() const {
  return submitting_since_ ? steady_clock::now() - *submitting_since_ : steady_clock::duration::zero();
}

chord::Result<void> Mapper::submit_input() {
  for (;;) {
    Lock lock(mutex_);
    room_made_.wait(lock, [this] { return batch_.room() > 0; });
    lock.unlock();
    const auto jobs = lines_.next(std::max<std::size_t>(batch_.room(), 1));
    if (!jobs && !arguments_.batch.empty()) return jobs.error();
    if (!jobs) {
      // The jobs before it would otherwise be lost.
      warn(jobs.error().message);
      input_failed_ = true;
    }
    if (!jobs || jobs->empty()) break;
    if (auto submitted = submit([&] { return batch_.submit(*jobs); }); !submitted) return submitted;
    share_read_ = lines_.share_read();
  }
  share_read_ = 1;
  return submit([&] { return batch_.end_input(); });
}

chord::Result<void> Mapper::print_results() {
  while (!batch_.progress().done) {
    const auto results =
        persist([&] { return batch_.collect(500ms); }, [this](const auto& error) { return outlasts(error); });
    if (!results) return results.error();
    Lock lock(mutex_);
    printing_ = true;
    room_made_.notify_one();
    lock.unlock();
    if (prints_to_terminal_ && !results->empty()) show_status_line({});
    for (const chord::JobResult& result : *results) print_result(result);
    if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0)
      return chord::Error{ErrorCode::Failed, "cannot write to standard output"};
    lock.lock();
    printing_ = false;
    last_answer_ = steady_clock::now();
  }
  if (!arguments_.batch.empty() && batch_.progress().submitted == 0)
    return chord::Error{
        ErrorCode::NotFound,
        fmt::format(
            "the input is empty, and the queue has no batch '{}'; one that has been collected is gone",
            arguments_.batch)};
  Lock lock(mutex_);
  printing_ = true;
  lock.unlock();
  // A batch that somebody has only glanced at, as with `| head`, is kept.
  if (!arguments_.batch.empty() && !reader_outlasts_output()) end_for_lack_of_reader();
  lock.lock();
  done_ = true;
  ended_.notify_one();
  return {};
}

void Mapper::print_result(const chord::JobResult& result) {
  const std::string id = view::job_id_text(result.id);
  if (result.failure) {
    ++failed_;
    if (result.failure->exit_status) has_dead_letters_ = true;
    if (arguments_.json)
      print_json({{"line", result.number}, {"id", id}, {"failure", view::json_of(*result.failure)}});
    std::fflush(stdout);
    warn(fmt::format("line {} (job {}) failed: {}", result.number, id, view::describe(*result.failure)));
  } else if (arguments_.json) {
    print_json({{"line", result.number}, {"id", id}}, result.output);
  } else if (!result.output.empty()) {
    print_bytes(result.output);
    if (!arguments_.raw && !prints_to_terminal_ && !result.output.ends_with('\n')) print("\n");
  }
}

/// With the lock held.
void Mapper::watch() {
  const auto now = steady_clock::now();
  const chord::BatchProgress progress = batch_.progress();
  if (!progress.done && progress.collected < progress.submitted && reader_has_gone())
    end_for_lack_of_reader();
  // While jobs are in the queue, a submission may rightly wait for them to make room.
  const bool has_jobs = progress.finished < progress.submitted;
  const auto held_up = has_jobs ? steady_clock::duration::zero() : time_in_submission();
  const bool cannot_submit = held_up >= submission_late_after;
  const bool answers = printing_ || std::max(now - last_answer_, held_up) < answers_missed_after;
  // Nothing is awaited while the input is, or while the output is slow.
  const bool awaits = !printing_ && (has_jobs || cannot_submit || !answers);
  if (std::exchange(finished_, progress.finished) != progress.finished || !awaits) last_progress_ = now;
  if (progress.workers > 0 || progress.leased > 0 || cannot_submit || last_progress_ == now)
    last_worker_ = now;
  const bool lacks_workers = now - last_worker_ >= workers_missed_after;
  if (lacks_workers && !said_waiting_)
    warn(fmt::format("waiting for a worker; start one with: chordctl queue work {} -- COMMAND",
                     arguments_.subject));
  if (!answers && !said_silent_)
    warn("the queue does not answer; will keep trying; see 'chordctl store status'");
  said_waiting_ = lacks_workers;
  said_silent_ = !answers;
  if (arguments_.time_limit && now - last_progress_ >= *arguments_.time_limit) {
    const char* cause = cannot_submit           ? ", as the queue takes none; see 'chordctl store status'"
                        : progress.workers == 0 ? ", waiting for a worker"
                                                : "";
    error_ = {ErrorCode::TimedOut,
              fmt::format("timed out after {} of {} jobs{}", progress.finished, progress.submitted, cause)};
  }
  // A job in the background leaves the terminal to others.
  const bool in_background =
      on_terminal_ && tcgetpgrp(STDERR_FILENO) > 0 && tcgetpgrp(STDERR_FILENO) != getpgrp();
  if (on_terminal_ && !in_background && !(printing_ && prints_to_terminal_) && progress.submitted > 0)
    show_status_line(progress_.line(progress, failed_, share_read_));
}

/// With the lock held.
bool Mapper::withdraw() {
  // A withdrawal waits its turn behind a submission.
  const auto awaited = time_in_submission() >= submission_late_after ? 1s : withdrawal_awaited;
  std::packaged_task<chord::Result<std::uint64_t>()> task([this] { return batch_.withdraw(); });
  auto withdrawn = task.get_future();
  std::thread(std::move(task)).detach();
  const bool succeeded = withdrawn.wait_for(awaited) == std::future_status::ready && withdrawn.get();
  if (!succeeded && !arguments_.batch.empty())
    warn(fmt::format("the batch could not be removed; do so with: chordctl queue purge {} --batch {}",
                     arguments_.subject, arguments_.batch));
  return succeeded;
}

void Mapper::run() {
  const StopSignals signals([this](int signal) {
    const Lock lock(mutex_);
    signal_ = signal;
    ended_.notify_one();
  });
  for (const auto task : {&Mapper::submit_input, &Mapper::print_results}) {
    std::thread([this, task] {
      if (const auto outcome = (this->*task)(); !outcome) end_with(outcome.error());
    }).detach();
  }
  Lock lock(mutex_);
  while (!ended_.wait_for(lock, progress_period, [this] { return done_ || error_ || signal_ != 0; })) watch();
  // The lock is kept, so that the other threads begin nothing new.
  std::_Exit(conclude());
}

int Mapper::conclude() {
  show_status_line({});
  const bool withdrawn = (done_ || arguments_.batch.empty()) && withdraw();
  if (signal_ != 0 && !done_) {
    warn(withdrawn                  ? "interrupted; the jobs are withdrawn"
         : arguments_.batch.empty() ? "interrupted; the daemon is left to withdraw the jobs"
         : batch_.room() > 0
             ? "interrupted before the end of the input; the jobs so far go on, and the same command resumes"
             : "interrupted; the jobs go on, and the same command collects them");
    die_of(signal_);
  }
  if (!done_) {
    // Not by `report`, which would wait for standard output.
    warn(error_->message);
    return exit_status_of(*error_);
  }
  if (failed_ == 0) return input_failed_ ? 1 : 0;
  const std::string advice =
      has_dead_letters_ ? "; see: chordctl queue peek " + arguments_.subject + ".dead" : "";
  return report({ErrorCode::Failed,
                 fmt::format("{} of {} jobs failed{}", failed_.load(), batch_.progress().submitted, advice)});
}

}  // namespace

int run_map(chord::Node& node, const Arguments& arguments) {
  auto batch = node.open_batch(arguments.subject, {arguments.batch, !arguments.unordered, arguments.tries,
                                                   arguments.priority, patience});
  if (!batch) return report(batch.error());
  Mapper(*batch, arguments, node.max_message_bytes()).run();
}

}  // namespace chordd::cli
