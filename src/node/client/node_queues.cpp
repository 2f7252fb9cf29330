// The calls of Node that fill, inspect and empty a queue.

#include "node/client/node_state.hpp"
#include "services/messaging/bundle.hpp"

namespace chord {
namespace {

QueuedJob queued_job_from(const job::Listing::Job& listed) {
  const bool known = job::Listing::Job::State_IsValid(listed.state());
  QueuedJob job{
      listed.id(),    listed.payload(),  known ? static_cast<JobState>(listed.state()) : JobState::Ready,
      listed.tries(), listed.priority(), std::chrono::milliseconds(listed.delay_ms())};
  if (listed.has_last_failure()) job.last_failure = failure_from(listed.last_failure());
  return job;
}

Error keeps_priority() {
  return chordd::invalid("a job that was taken keeps its priority, so none can be given");
}

}  // namespace

JobFailure failure_from(const job::Failure& failure) {
  return {failure.reason(), failure.has_exit_status() ? std::optional(failure.exit_status()) : std::nullopt,
          failure.error_output(), failure.permanent(), failure.worker()};
}

Result<Stored> Node::push(const std::string& queue, const std::vector<std::string>& jobs,
                          const PushOptions& options) {
  std::vector<Job> fresh;
  fresh.reserve(jobs.size());
  for (const std::string& payload : jobs) fresh.push_back({.payload = payload, .priority = options.priority});
  return state_->push(queue, fresh, options);
}

Result<Stored> Node::push_jobs(const std::string& queue, const std::vector<Job>& jobs,
                               const PushOptions& options) {
  if (options.priority != 0) return keeps_priority();
  return state_->push(queue, jobs, options);
}

Result<Stored> Node::State::push(const std::string& queue, const std::vector<Job>& jobs,
                                 const PushOptions& options) {
  if (const auto checked = chordd::check_queue(queue); !checked) return checked.error();
  for (const Job& job : jobs) {
    if (job.payload.size() > client.max_message_bytes())
      return chordd::too_large(client.max_message_bytes(), "job");
  }
  if (options.delay.count() < 0) return chordd::invalid("a job cannot be delayed for less than no time");
  if (options.delay.count() != 0 || options.priority != 0) {
    if (const auto able = require_version_2("delays or priorities"); !able) return able.error();
  }
  const auto blank = request_with(options.consistency);
  if (!blank) return blank.error();
  const std::size_t max_bytes = std::min(client.max_message_bytes(), 256 * chordd::limits::kib);
  Stored stored;
  bool provisional = false;
  for (auto job = jobs.begin(); job != jobs.end();) {
    api::Request request = *blank;
    api::Push& part = *request.mutable_push();
    part.set_queue(queue);
    part.set_tries(options.tries);
    part.set_delay_ms(static_cast<std::uint64_t>(options.delay.count()));
    std::string bundle;
    do {
      chordd::append_to_bundle(bundle, job->payload);
      part.add_priorities(job->priority);
      part.add_ids(job->id);
      ++job;
    } while (job != jobs.end() && std::cmp_less(part.ids_size(), chordd::limits::jobs_at_once) &&
             bundle.size() + job->payload.size() < max_bytes);
    const auto answer = client.call(std::move(request), options.timeout, bundle);
    if (!answer) return answer.error();
    stored = {answer->response.stored().copies()};
    provisional = provisional || answer.provisional();
  }
  return Result<Stored>(stored).marked(provisional);
}

Result<QueueStat> Node::queue_stat(const std::string& queue, Timeout timeout) {
  return queue_stat(queue, timeout, Consistency::Usual);
}

Result<QueueStat> Node::queue_stat(const std::string& queue, Timeout timeout, Consistency consistency) {
  const auto blank = state_->request_with(consistency);
  if (!blank) return blank.error();
  const auto fill = [&](api::Request& request) {
    request = *blank;
    request.set_queue_stat(queue);
  };
  const auto read = [](const api::Response& response) {
    const api::QueueStat& stat = response.queue_stat();
    return QueueStat{stat.ready(),   stat.leased(),  stat.copies(),
                     stat.delayed(), stat.workers(), stat.slots()};
  };
  return chordd::ask(state_->client, timeout, fill, read);
}

Result<void> Node::peek(const std::string& queue, const std::function<bool(const QueuedJob&)>& visit,
                        Timeout timeout, Consistency consistency) {
  auto request = state_->request_with(consistency);
  if (!request) return request.error();
  request->mutable_peek()->set_queue(queue);
  bool provisional = false;
  do {
    const auto answer = state_->client.call(*request, timeout);
    if (!answer) return answer.error();
    job::Listing listing;
    if (!listing.ParseFromString(answer->payload)) return chordd::malformed_answer();
    provisional = provisional || answer.provisional();
    for (const job::Listing::Job& each : listing.jobs()) {
      if (!visit(queued_job_from(each))) return Result<void>().marked(provisional);
    }
    request->mutable_peek()->set_cursor(listing.cursor());
  } while (!request->peek().cursor().empty());
  return Result<void>().marked(provisional);
}

Result<std::uint64_t> Node::retry(const std::string& queue, const PushOptions& options) {
  if (queue.ends_with(chordd::dead_letter_suffix))
    return chordd::invalid("name the queue itself, without '{}'", chordd::dead_letter_suffix);
  if (options.priority != 0) return keeps_priority();
  const std::string dead = queue + std::string(chordd::dead_letter_suffix);
  // Jobs that fail again meanwhile are left alone, or this might never end.
  const auto stat = queue_stat(dead, options.timeout, options.consistency);
  if (!stat) return stat.error();
  std::uint64_t moved = 0;
  bool provisional = stat.provisional();
  while (moved < stat->ready) {
    const auto jobs = take(dead, {.most = stat->ready - moved, .timeout = options.timeout});
    if (jobs && jobs->empty()) break;
    const auto pushed = jobs ? push_jobs(queue, *jobs, options) : jobs.error();
    if (jobs && !pushed) static_cast<void>(release(*jobs, options.timeout));
    const auto finished = pushed ? finish(*jobs, options.timeout) : pushed.error();
    if (!finished && moved == 0) return finished.error();
    if (!finished)
      return chordd::make_error(finished.error().code, "{}; moved before that: {}", finished.error().message,
                                moved);
    provisional = provisional || pushed.provisional() || finished.provisional();
    moved += jobs->size();
  }
  return Result<std::uint64_t>(moved).marked(provisional);
}

Result<std::uint64_t> Node::purge(const std::string& queue, Timeout timeout) {
  return state_->purge(queue, 0, timeout);
}

Result<std::uint64_t> Node::State::purge(const std::string& queue, std::uint64_t batch, Timeout timeout) {
  api::Request request;
  request.mutable_purge()->set_queue(queue);
  request.mutable_purge()->set_batch(batch);
  std::uint64_t jobs = 0;
  for (bool provisional = false;;) {
    const auto answer = client.call(request, timeout);
    if (!answer) return answer.error();
    const api::Purged& purged = answer->response.purged();
    jobs += purged.jobs();
    provisional = provisional || answer.provisional();
    if (!purged.more()) return Result<std::uint64_t>(jobs).marked(provisional);
    request.mutable_purge()->set_until(purged.until());
  }
}

}  // namespace chord
