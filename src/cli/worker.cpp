#include "cli/worker.hpp"

#include <fmt/core.h>

#include <cstdlib>

#include "cli/commands.hpp"
#include "cli/persist.hpp"
#include "cli/reader.hpp"
#include "cli/stop_signals.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using chord::ErrorCode;
using std::chrono::steady_clock;

/// A slot that keeps failing slows down, to a job a second.
constexpr auto pause_per_failure = 50ms;
constexpr int most_failures_counted = 20;
constexpr std::size_t max_undelivered_bytes = std::size_t{8} << 20U;
constexpr std::size_t bytes_per_result = 4096;
constexpr auto oversight_period = 500ms;
/// For which a worker that is told to stop goes on delivering results.
constexpr auto last_delivery_time = 20s;

}  // namespace

Worker::Worker(chord::Node& node, const Arguments& arguments, const Program& program)
    : node_(node), arguments_(arguments), idle_since_(steady_clock::now()) {
  for (unsigned i = 0; i < arguments.slots; ++i) slots_.emplace_back(program);
}

void Worker::enter(State state) {
  state_ = std::max(state_, state);
  for (Slot& slot : slots_) {
    if (state_ == State::Stopping) slot.runner.stop();
  }
  for (auto* each : {&job_waits_, &room_made_, &result_waits_, &progressed_}) each->notify_all();
}

void Worker::stop_for(const chord::Error& error) {
  if (!error_) error_ = error;
  enter(State::Stopping);
}

/// A worker outlasts whatever is wrong with the network.
bool Worker::outlasts(const chord::Error& error) const {
  return error.code == ErrorCode::NoDaemon ? arguments_.reconnect : error.code != ErrorCode::InvalidArgument;
}

bool Worker::host_is_busy() const {
  double load = 0;
  return arguments_.max_load && getloadavg(&load, 1) == 1 && load > *arguments_.max_load;
}

std::optional<chord::TakeOptions> Worker::next_take() const {
  const std::size_t in_hand = busy_ + waiting_.size();
  const std::size_t free = arguments_.slots - std::min<std::size_t>(arguments_.slots, in_hand);
  const std::size_t in_line = in_hand + free - arguments_.slots;
  const std::size_t target = prefetch_.target(arguments_.slots);
  if (undelivered_bytes_ >= max_undelivered_bytes || (free == 0 && (in_line > target / 2 || nothing_ahead_)))
    return std::nullopt;
  chord::TakeOptions options{.slots = arguments_.slots};
  options.most =
      std::min<std::uint64_t>(free + target - in_line, arguments_.count.value_or(UINT64_MAX) - taken_);
  if (options.most == 0) return std::nullopt;
  options.ahead = options.most - std::min(options.most, free);
  // While jobs keep coming it does not wait, and so learns how long a fetch takes.
  if (free > 0 && queue_dry_) options.wait = arguments_.time_limit.value_or(chord::forever);
  if (free > 0 && queue_dry_ && arguments_.time_limit && idle())
    options.wait -= std::chrono::floor<std::chrono::milliseconds>(steady_clock::now() - idle_since_);
  return options;
}

void Worker::fetch_jobs() {
  Lock lock(mutex_);
  std::string said;
  queue_dry_ = true;
  while (state_ == State::Working) {
    const std::optional<chord::TakeOptions> options = next_take();
    if (!options) {
      room_made_.wait(lock);
      continue;
    }
    if (host_is_busy()) {
      const std::string notice = "taking no jobs while the load average is above --max-load";
      if (std::exchange(said, notice) != notice) warn(notice);
      if (arguments_.time_limit && idle() && steady_clock::now() - idle_since_ >= *arguments_.time_limit)
        break;
      room_made_.wait_for(lock, 1s);
      continue;
    }
    lock.unlock();
    const Time asked = steady_clock::now();
    auto jobs = node_.take(arguments_.subject, *options);
    lock.lock();
    if (jobs) {
      said.clear();
      if (options->wait == 0ms) prefetch_.note_fetch(steady_clock::now() - asked);
      on_taken(lock, *options, std::move(*jobs));
    } else if (outlasts(jobs.error()) &&
               (!std::exchange(queue_dry_, true) || (options->wait == 0ms && !idle()))) {
      nothing_ahead_ = true;  // A take that waits outlasts most trouble, and reports the rest.
    } else if (!outlasts(jobs.error()) || (arguments_.time_limit && idle() &&
                                           steady_clock::now() - idle_since_ >= *arguments_.time_limit)) {
      stop_for(jobs.error());
    } else {
      if (std::exchange(said, jobs.error().message) != jobs.error().message)
        warn(said + "; will keep trying");
      room_made_.wait_for(lock, 1s);
    }
  }
  fetching_ = false;
  enter(State::Draining);
}

void Worker::on_taken(Lock& lock, const chord::TakeOptions& asked, std::vector<chord::Job> jobs) {
  const Time now = steady_clock::now();
  queue_dry_ = jobs.empty();
  nothing_ahead_ = jobs.empty() && asked.ahead == asked.most;
  if (jobs.empty() && arguments_.time_limit && idle() && now - idle_since_ >= *arguments_.time_limit)
    return enter(State::Draining);
  taken_ += jobs.size();
  for (chord::Job& job : jobs) waiting_.push_back({std::move(job), now});
  // The host may have become busy during the wait.
  if (asked.wait != 0ms && host_is_busy()) return release_waiting(lock);
  job_waits_.notify_all();
}

void Worker::release_waiting(Lock& lock) {
  std::vector<chord::Job> jobs;
  for (const Waiting& each : std::exchange(waiting_, {})) jobs.push_back({.token = each.job.token});
  if (jobs.empty()) return;
  taken_ -= jobs.size();
  lock.unlock();
  static_cast<void>(node_.release(jobs));  // Otherwise their leases run out.
  lock.lock();
  room_made_.notify_one();
}

void Worker::run_jobs(Slot& slot) {
  Lock lock(mutex_);
  for (;;) {
    job_waits_.wait(lock, [this] { return !waiting_.empty() || state_ != State::Working; });
    if (state_ != State::Working) return;
    chord::Job job = std::move(waiting_.front().job);
    waiting_.pop_front();
    const std::string input = std::exchange(job.payload, {});
    ++busy_;
    slot.job = job;
    slot.begun = steady_clock::now();
    slot.runner.resume();
    lock.unlock();
    const bool captures = job.wants_output || !arguments_.results.empty();
    Runner::Outcome outcome =
        slot.runner.run({input,
                         {fmt::format("CHORD_TRY={}", job.tries), "CHORD_JOB=" + view::job_id_text(job.id)},
                         captures ? node_.max_message_bytes() : 0,
                         arguments_.job_timeout});
    lock.lock();
    slot.job.reset();
    if (outcome.stopped) {
      --taken_;
      lock.unlock();
      static_cast<void>(node_.release({job}));
      lock.lock();
    } else if (outcome.failure) {
      on_failure(lock, job, *outcome.failure);
    } else {
      ++performed_;
      failed_in_a_row_ = 0;
      // A daemon of release 0.1 gives no IDs, and would fetch last tries ahead.
      if (job.id != 0) prefetch_.note_success(steady_clock::now() - slot.begun);
      undelivered_bytes_ += outcome.output.size() + bytes_per_result;
      succeeded_.push_back(std::move(job));
      outputs_.push_back(std::move(outcome.output));
      result_waits_.notify_one();
    }
    --busy_;
    idle_since_ = steady_clock::now();
    nothing_ahead_ = false;
    if (performed_ == arguments_.count || state_ != State::Working) enter(State::Draining);
    if (next_take()) room_made_.notify_one();
  }
}

void Worker::on_failure(Lock& lock, const chord::Job& job, const chord::JobFailure& failure) {
  ++performed_;
  prefetch_.start_over();
  // The owner of a batch spaces its retries out, so a few bad lines need not slow the others down.
  const bool rests = !job.wants_output || job.tries == 1;
  if (rests) failed_in_a_row_ = std::min(failed_in_a_row_ + 1, most_failures_counted);
  lock.unlock();
  warn(fmt::format("a job failed at try {}: {} (job {})", job.tries, failure.reason,
                   view::job_id_text(job.id)));
  const auto failed = node_.fail_with(job, failure, patience);
  lock.lock();
  if (!failed && failed.error().code == ErrorCode::NoDaemon && !arguments_.reconnect)
    return stop_for(failed.error());
  if (!failed) warn(failed.error().message + "; the job will be handed out again");
  if (!rests || performed_ == arguments_.count) return;
  progressed_.wait_for(lock, failed_in_a_row_ * pause_per_failure,
                       [this] { return state_ != State::Working; });
}

void Worker::deliver_results() {
  Lock lock(mutex_);
  for (;;) {
    result_waits_.wait(lock,
                       [this] { return !succeeded_.empty() || (state_ != State::Working && busy_ == 0); });
    if (succeeded_.empty()) return;
    const std::vector<chord::Job> jobs = std::exchange(succeeded_, {});
    const std::vector<std::string> outputs = std::exchange(outputs_, {});
    lock.unlock();
    const auto delivered = deliver(jobs, outputs);
    lock.lock();
    for (const std::string& output : outputs) undelivered_bytes_ -= output.size() + bytes_per_result;
    if (!delivered) stop_for(delivered.error());
    if (next_take()) room_made_.notify_one();
    if (state_ != State::Working) progressed_.notify_all();
  }
}

/// A result is pushed before its job is finished, so that it is never lost.
chord::Result<void> Worker::deliver(const std::vector<chord::Job>& jobs,
                                    const std::vector<std::string>& outputs) {
  const auto goes_on = [this](const chord::Error& error) { return outlasts(error); };
  std::vector<chord::Job> results;
  std::vector<std::string> wanted;
  for (std::size_t i = 0; i < jobs.size(); ++i) {
    wanted.push_back(jobs[i].wants_output ? outputs[i] : std::string());
    if (!jobs[i].wants_output && !arguments_.results.empty())
      results.push_back({.payload = outputs[i], .id = jobs[i].id});
  }
  if (!results.empty()) {
    const auto pushed =
        persist([&] { return node_.push_jobs(arguments_.results, results, {.timeout = patience}); }, goes_on);
    if (!pushed) return pushed.error();
  }
  auto completed = persist([&] { return node_.complete(jobs, wanted, patience); }, goes_on);
  if (completed || completed.error().code == ErrorCode::NoDaemon) return completed;
  warn(completed.error().message + "; the job will be handed out again");
  static_cast<void>(node_.release(jobs));
  return {};
}

void Worker::oversee(Lock& lock) {
  if (!waiting_.empty() && steady_clock::now() - waiting_.front().since > prefetch_.patience()) {
    prefetch_.start_over();
    release_waiting(lock);
  }
  for (Slot& slot : slots_) {
    if (!slot.job || !slot.job->wants_output || steady_clock::now() - slot.begun < oversight_period) continue;
    const chord::Job job = *slot.job;
    lock.unlock();
    const auto withdrawn = node_.is_withdrawn(job);
    lock.lock();
    if (!withdrawn || state_ == State::Stopping) return;
    if (*withdrawn && slot.job && slot.job->token == job.token) slot.runner.stop();
  }
}

void Worker::run() {
  node_.on_closed([this](const chord::Error& error) {
    const Lock lock(mutex_);
    stop_for(error);
  });
  const StopSignals signals([this](int signal) {
    const Lock lock(mutex_);
    signal_ = signal;
    enter(State::Stopping);
  });
  // Without --results, the commands write where this one does.
  std::optional<ReaderWatch> watch;
  if (arguments_.results.empty()) {
    watch.emplace([this] {
      const Lock lock(mutex_);
      reader_gone_ = true;
      enter(State::Draining);
    });
  }
  // None of them is joined, since they may be waiting for a network that is not there.
  std::thread(&Worker::fetch_jobs, this).detach();
  std::thread(&Worker::deliver_results, this).detach();
  for (Slot& slot : slots_) std::thread(&Worker::run_jobs, this, std::ref(slot)).detach();
  std::fputs("listening\n", stderr);

  Lock lock(mutex_);
  const auto commands_ended = [this] {
    return std::ranges::none_of(slots_, [](const Slot& each) { return each.job.has_value(); });
  };
  while (!progressed_.wait_for(lock, oversight_period,
                               [&] { return state_ != State::Working && commands_ended(); }))
    oversee(lock);
  if (!error_) release_waiting(lock);
  const auto delivered = [this] { return busy_ == 0 && undelivered_bytes_ == 0; };
  progressed_.wait(lock, [&] { return delivered() || state_ == State::Stopping; });
  progressed_.wait_for(lock, last_delivery_time, delivered);
  // A take may be just about to begin, so it is ended again until its thread is done.
  for (bool last = false; !last;) {
    last = !fetching_;
    lock.unlock();
    last = !node_.release_all(5s) || last;
    lock.lock();
    if (!last) progressed_.wait_for(lock, 100ms, [this] { return !fetching_; });
  }
  std::_Exit(conclude());
}

int Worker::conclude() {
  if (signal_ != 0) die_of(signal_);
  if (error_) return report(*error_);
  if (performed_ == arguments_.count) return 0;
  if (reader_gone_) end_for_lack_of_reader();
  if (!arguments_.count) return 0;
  return report(
      {ErrorCode::TimedOut, fmt::format("timed out after {} of {} jobs", performed_, *arguments_.count)});
}

int run_work(chord::Node& node, const Arguments& arguments) {
  const auto program = Program::find(arguments.program);
  if (!program) return report(program.error());
  if (arguments.results == arguments.subject)
    return report({ErrorCode::InvalidArgument, "--results must name another queue"});
  // Pushing nothing checks a name.
  for (const std::string& queue :
       {arguments.subject, arguments.results.empty() ? arguments.subject : arguments.results}) {
    if (const auto checked = node.push(queue, {}); !checked) return report(checked.error());
  }
  Worker(node, arguments, *program).run();
}

}  // namespace chordd::cli
