#include "chord/batch.hpp"

#include <random>

#include "core/destination.hpp"
#include "core/digest.hpp"
#include "core/limits.hpp"
#include "core/name.hpp"
#include "node/client/batch_ledger.hpp"
#include "node/client/node_state.hpp"

namespace chord {
namespace {

/// A submission ends once it has reached this size.
constexpr std::size_t submitted_at_once = 256 * chordd::limits::kib;
constexpr std::chrono::milliseconds longest_wait_for_results{5000};
constexpr std::chrono::milliseconds pause_after_trouble{200};

std::uint64_t batch_id(const std::string& name) {
  std::random_device random;
  const std::uint64_t id = name.empty() ? std::uniform_int_distribution<std::uint64_t>()(random)
                                        : chordd::leading_bits(chordd::sha256(name));
  return std::max<std::uint64_t>(id, 1);
}

bool may_pass(const Error& error) {
  return error.code == ErrorCode::TimedOut || error.code == ErrorCode::Unreachable ||
         error.code == ErrorCode::NotConnected;
}

}  // namespace

struct Batch::State {
  State(chordd::Client& connection, std::string name, const BatchOptions& given)
      : client(connection),
        queue(std::move(name)),
        options(given),
        id(batch_id(given.name)),
        ledger(!given.name.empty(), given.ordered) {}

  Result<job::Progress> ask(const api::Request& request, const google::protobuf::MessageLite& question,
                            std::chrono::milliseconds wait = {}) {
    const auto answer =
        client.call(request, chordd::clamp_timeout(options.timeout) + wait, question.SerializeAsString());
    if (!answer) return answer.error();
    job::Progress progress;
    if (!progress.ParseFromString(answer->payload)) return chordd::malformed_answer();
    return progress;
  }

  /// The caller holds `submitting`.
  Result<job::Progress> submit(job::Submission& submission) {
    if (withdrawn) return Error{ErrorCode::Failed, "the batch has been withdrawn"};
    submission.set_batch(id);
    submission.set_named(!options.name.empty());
    submission.set_tries(options.tries);
    submission.set_priority(options.priority);
    api::Request request;
    request.set_submit(queue);
    return ask(request, submission);
  }

  Result<void> submit_again(const job::Progress& progress);

  chordd::Client& client;
  std::function<Result<std::uint64_t>()> purge;
  std::size_t largest_job = 0;
  const std::string queue;
  const BatchOptions options;
  const std::uint64_t id;
  /// Held while jobs are on their way, so that a withdrawal does not overtake them.
  std::mutex submitting;
  bool withdrawn = false;
  std::mutex mutex;
  std::condition_variable grown;
  chordd::BatchLedger ledger;
};

/// Jobs go missing when a write that was not yet safe is lost, or the batch is withdrawn by somebody else.
Result<void> Batch::State::submit_again(const job::Progress& progress) {
  const std::lock_guard in_order(submitting);
  const auto& missing = progress.missing();
  for (auto next = missing.begin(); next != missing.end();) {
    job::Submission submission;
    submission.set_first(*next);
    std::unique_lock lock(mutex);
    for (std::size_t bytes = 0;
         next != missing.end() && bytes < submitted_at_once &&
         *next == submission.first() + static_cast<std::uint64_t>(submission.jobs_size());
         ++next) {
      const std::string* payload = ledger.payload(*next);
      if (payload == nullptr)
        return chordd::make_error(
            ErrorCode::NotFound,
            "job {} is no longer in the batch; submit the input again, and only what is "
            "missing runs",
            *next);
      submission.add_jobs(*payload);
      bytes += payload->size() + chordd::limits::bundle_overhead;
    }
    lock.unlock();
    if (const auto answer = submit(submission); !answer) return answer.error();
  }
  return {};
}

Batch::Batch(std::unique_ptr<State> state) : state_(std::move(state)) {}
Batch::Batch(Batch&&) noexcept = default;
Batch& Batch::operator=(Batch&&) noexcept = default;
Batch::~Batch() = default;

Result<Batch> Node::open_batch(const std::string& queue, const BatchOptions& options) {
  Result<void> checked = chordd::check_queue(queue);
  if (checked && !options.name.empty()) checked = chordd::check_label("name of a batch", options.name);
  if (checked) checked = state_->require_version_2("batches");
  if (!checked) return checked.error();
  auto state = std::make_unique<Batch::State>(state_->client, queue, options);
  state->largest_job = max_message_bytes();
  state->purge = [&node = *state_, queue, id = state->id, timeout = options.timeout] {
    return node.purge(queue, id, timeout);
  };
  return Batch(std::move(state));
}

std::size_t Batch::room() const {
  const std::lock_guard lock(state_->mutex);
  return state_->ledger.room();
}

BatchProgress Batch::progress() const {
  const std::lock_guard lock(state_->mutex);
  return state_->ledger.progress();
}

Result<void> Batch::submit(const std::vector<std::string>& jobs) {
  for (const std::string& job : jobs) {
    if (job.size() > state_->largest_job) return chordd::too_large(state_->largest_job, "job");
  }
  const std::lock_guard in_order(state_->submitting);
  std::unique_lock lock(state_->mutex);
  if (state_->ledger.input_ended()) return chordd::invalid("the input of the batch has ended");
  std::uint64_t number = state_->ledger.submitted() + 1;
  lock.unlock();
  Result<job::Progress> progress = job::Progress();
  for (auto job = jobs.begin(); job != jobs.end();) {
    job::Submission submission;
    submission.set_first(number);
    for (std::size_t bytes = 0; job != jobs.end() && bytes < submitted_at_once; ++job, ++number) {
      submission.add_jobs(*job);
      bytes += job->size() + chordd::limits::bundle_overhead;
    }
    progress = state_->submit(submission);
    if (!progress) return progress.error();
  }
  if (jobs.empty()) return {};
  lock.lock();
  for (const std::string& job : jobs) state_->ledger.add(job);
  state_->ledger.hear(*progress, 0);
  state_->grown.notify_all();
  return {};
}

Result<void> Batch::end_input() {
  const std::lock_guard in_order(state_->submitting);
  job::Submission submission;
  submission.set_first(progress().submitted + 1);
  submission.set_last(true);
  // Only a later run needs to be told where the batch ends.
  const auto answer = state_->options.name.empty() ? job::Progress() : state_->submit(submission);
  if (!answer) return answer.error();
  const std::lock_guard lock(state_->mutex);
  state_->ledger.end_input(answer->total());
  state_->grown.notify_all();
  return {};
}

Result<std::vector<JobResult>> Batch::collect(std::chrono::milliseconds wait) {
  wait = std::clamp(wait, std::chrono::milliseconds::zero(), longest_wait_for_results);
  chordd::BatchLedger& ledger = state_->ledger;
  std::vector<JobResult> results;
  std::unique_lock lock(state_->mutex);
  const auto awaits_any = [&] { return ledger.progress().collected < ledger.submitted(); };
  state_->grown.wait_for(lock, wait, [&] { return awaits_any() || ledger.input_ended(); });
  if (!awaits_any()) return results;
  job::Collection collection = ledger.collection();
  const std::uint64_t submitted = ledger.submitted();
  lock.unlock();
  collection.set_batch(state_->id);
  collection.set_wait_ms(static_cast<std::uint32_t>(wait.count()));
  api::Request request;
  request.set_collect(state_->queue);
  auto progress = state_->ask(request, collection, wait);
  if (!progress) return progress.error();
  // An error must not cost results, so those that are missing wait for an answer that has none.
  if (progress->results().empty() && !progress->missing().empty()) {
    if (const auto submitted_again = state_->submit_again(*progress); !submitted_again)
      return submitted_again.error();
    return results;
  }
  lock.lock();
  ledger.hear(*progress, submitted);
  for (job::Result& each : *progress->mutable_results()) {
    if (!ledger.deliver(each.number(), each.outcome().output().size())) continue;
    JobResult& result = results.emplace_back(JobResult{each.number(), each.id()});
    if (each.outcome().has_failure()) {
      result.failure = failure_from(each.outcome().failure());
    } else {
      result.output = std::move(*each.mutable_outcome()->mutable_output());
    }
  }
  return results;
}

Result<std::uint64_t> Batch::withdraw() {
  const std::lock_guard in_order(state_->submitting);
  state_->withdrawn = true;
  return state_->purge();
}

Result<std::vector<JobResult>> Node::map(const std::string& queue, const std::vector<std::string>& jobs,
                                         const BatchOptions& options) {
  auto batch = open_batch(queue, options);
  if (!batch) return batch.error();
  std::vector<JobResult> results;
  auto next = jobs.begin();
  // A part that has failed is submitted again as it was.
  std::vector<std::string> part;
  bool ended = false;
  const auto step = [&]() -> Result<void> {
    for (const std::size_t room = batch->room(); next != jobs.end() && part.size() < room; ++next)
      part.push_back(*next);
    if (!part.empty()) {
      auto submitted = batch->submit(part);
      if (submitted) part.clear();
      return submitted;
    }
    if (next == jobs.end() && !ended) {
      auto done = batch->end_input();
      ended = static_cast<bool>(done);
      return done;
    }
    auto more = batch->collect();
    if (!more) return more.error();
    std::ranges::move(*more, std::back_inserter(results));
    return {};
  };
  while (!batch->progress().done) {
    const Result<void> stepped = step();
    if (stepped) continue;
    const bool awaits_daemon =
        stepped.error().code == ErrorCode::NoDaemon && state_->client.would_wait_for_daemon();
    if (!may_pass(stepped.error()) && !awaits_daemon) {
      if (options.name.empty()) static_cast<void>(batch->withdraw());
      return stepped.error();
    }
    std::this_thread::sleep_for(pause_after_trouble);
  }
  // What this leaves behind expires.
  static_cast<void>(batch->withdraw());
  return results;
}

}  // namespace chord
