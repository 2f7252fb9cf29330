// The calls of Node that take jobs and settle them.

#include "node/client/node_state.hpp"
#include "services/messaging/bundle.hpp"

namespace chord {
namespace {

using chordd::Client;
using namespace std::chrono_literals;

/// Longer waits are made of several.
constexpr Node::Timeout max_wait = 4min;
/// Outputs are sent in requests that end once they have reached this size.
constexpr std::size_t outputs_at_once = 256 * chordd::limits::kib;

api::Request take_request(const std::string& queue, const TakeOptions& options, Node::Timeout wait) {
  const std::size_t most = std::min(options.most, chordd::limits::jobs_at_once);
  const std::size_t begun_at_once = options.most - std::min(options.most, options.ahead);
  api::Request request;
  api::Take& take = *request.mutable_take();
  take.set_queue(queue);
  take.set_most(static_cast<std::uint32_t>(most));
  take.set_wait_ms(static_cast<std::uint32_t>(std::clamp(wait, 0ms, max_wait).count()));
  take.set_slots(options.slots);
  take.set_ahead(static_cast<std::uint32_t>(most - std::min(most, begun_at_once)));
  return request;
}

bool lost_daemon(const Result<Client::Answer>& answer) {
  return !answer && answer.error().code == ErrorCode::NoDaemon;
}

}  // namespace

std::vector<Job> Node::State::hold(const Client::Answer& answer) {
  const auto& list = answer.response.jobs().jobs();
  std::vector<Job> jobs;
  const std::lock_guard lock(mutex);
  chordd::for_each_in_bundle(answer.payload, [&](std::string_view payload) {
    if (std::cmp_greater_equal(jobs.size(), list.size())) return;
    const api::Jobs::Job& each = list[static_cast<int>(jobs.size())];
    jobs.push_back(
        {std::string(payload), each.tries(), each.token(), each.id(), each.priority(), each.wants_output()});
    leases[each.token()] = each.lease();
  });
  return jobs;
}

Result<std::vector<Job>> Node::take(const std::string& queue, const TakeOptions& options) {
  const chordd::Deadline deadline = chordd::deadline_after(options.wait);
  for (;;) {
    const auto left = std::chrono::ceil<Timeout>(deadline - std::chrono::steady_clock::now());
    const auto answer = state_->client.call(take_request(queue, options, left), options.timeout);
    if (lost_daemon(answer) && left > 0ms && state_->client.would_wait_for_daemon()) continue;
    if (!answer) return answer.error();
    // An answer without a list of jobs comes from release_all.
    if (!answer->response.jobs().jobs().empty() || left <= max_wait || !answer->response.has_jobs())
      return Result<std::vector<Job>>(state_->hold(*answer)).marked(answer.provisional());
  }
}

/// A verdict may be given twice, so it is given again to a daemon that has restarted.
Result<void> Node::State::settle(const std::vector<Job>& jobs, api::Settle::Verdict verdict, Timeout timeout,
                                 const job::Outcomes& outcomes) {
  api::Request request;
  request.mutable_settle()->set_verdict(verdict);
  for (const Job& job : jobs) request.mutable_settle()->add_tokens(job.token);
  const std::string payload = outcomes.SerializeAsString();
  const chordd::Deadline deadline = chordd::deadline_after(chordd::clamp_timeout(timeout));
  auto answer = client.call(request, timeout, payload);
  while (lost_daemon(answer) && std::chrono::steady_clock::now() < deadline && client.would_wait_for_daemon())
    answer = client.call(request, timeout, payload);
  const bool still_leased = !answer && verdict == api::Settle::FINISHED && !payload.empty();
  if (!still_leased) {
    const std::lock_guard lock(mutex);
    for (const Job& job : jobs) leases.erase(job.token);
  }
  return answer ? Result<void>().marked(answer.provisional()) : answer.error();
}

Result<void> Node::finish(const std::vector<Job>& jobs, Timeout timeout) {
  return state_->settle(jobs, api::Settle::FINISHED, timeout);
}

Result<void> Node::complete(const std::vector<Job>& jobs, const std::vector<std::string>& outputs,
                            Timeout timeout) {
  if (jobs.size() != outputs.size()) return chordd::invalid("give an output for each job");
  for (const std::string& output : outputs) {
    if (output.size() > max_message_bytes()) return chordd::too_large(max_message_bytes(), "output");
  }
  std::vector<std::size_t> left;
  {
    // A call that is made again may have got some of them through.
    const std::lock_guard lock(state_->mutex);
    for (std::size_t i = 0; i < jobs.size(); ++i) {
      if (state_->leases.contains(jobs[i].token)) left.push_back(i);
    }
  }
  bool provisional = false;
  for (auto next = left.begin(); next != left.end();) {
    std::vector<Job> part;
    job::Outcomes outcomes;
    for (std::size_t bytes = 0; next != left.end() && bytes < outputs_at_once; ++next) {
      part.push_back({.token = jobs[*next].token});
      outcomes.add_outcomes()->set_output(outputs[*next]);
      bytes += outputs[*next].size() + chordd::limits::bundle_overhead;
    }
    auto settled = state_->settle(part, api::Settle::FINISHED, timeout, outcomes);
    if (!settled) return settled;
    provisional = provisional || settled.provisional();
  }
  return Result<void>().marked(provisional);
}

Result<void> Node::fail(const std::vector<Job>& jobs, Timeout timeout) {
  return state_->settle(jobs, api::Settle::FAILED, timeout);
}

Result<void> Node::fail_with(const Job& job, const JobFailure& failure, Timeout timeout) {
  job::Outcomes outcomes;
  job::Failure& out = *outcomes.add_outcomes()->mutable_failure();
  const std::string& text = failure.error_output;
  out.set_reason(failure.reason.substr(0, chordd::limits::failure_reason));
  out.set_error_output(text.substr(text.size() - std::min(text.size(), chordd::limits::failure_output)));
  out.set_permanent(failure.permanent);
  if (failure.exit_status) out.set_exit_status(*failure.exit_status);
  return state_->settle({job}, api::Settle::FAILED, timeout, outcomes);
}

Result<void> Node::release(const std::vector<Job>& jobs, Timeout timeout) {
  return state_->settle(jobs, api::Settle::UNUSED, timeout);
}

Result<void> Node::release_all(Timeout timeout) {
  if (auto able = state_->require_version_2("call to release all jobs"); !able) return able;
  auto released =
      chordd::tell(state_->client, timeout, [](api::Request& request) { request.mutable_release_all(); });
  const std::lock_guard lock(state_->mutex);
  state_->leases.clear();
  return released;
}

Result<bool> Node::is_withdrawn(const Job& job) {
  if (!job.wants_output) return false;
  return chordd::ask(
      state_->client, default_timeout, [&](api::Request& request) { request.set_withdrawn(job.token); },
      [](const api::Response& response) { return response.withdrawn(); });
}

Result<void> Node::work(const std::string& queue, std::function<bool(const Job&)> handler) {
  if (auto checked = chordd::check_queue(queue); !checked) return checked;
  auto shared =
      handler ? std::make_shared<const std::function<bool(const Job&)>>(std::move(handler)) : nullptr;
  std::unique_lock lock(state_->mutex);
  const auto [entry, is_new] = state_->works.try_emplace(queue);
  entry->second.handler.swap(shared);
  lock.unlock();
  return is_new ? state_->take_next(queue) : Result<void>();
}

/// The daemon keeps trying for as long as the wait, so a failure does not make this spin.
Result<void> Node::State::take_next(const std::string& queue) {
  auto begun = client.begin(take_request(queue, {.slots = 1}, max_wait), max_wait, {},
                            std::bind_front(&State::on_work, this, queue));
  const std::lock_guard lock(mutex);
  if (const auto found = works.find(queue); !begun && found != works.end()) found->second.interrupted = true;
  return begun;
}

void Node::State::on_work(const std::string& queue, const Result<Client::Answer>& answer) {
  std::unique_lock lock(mutex);
  const auto handler = works.at(queue).handler;
  if (!handler) works.erase(queue);
  lock.unlock();
  for (const Job& job : answer ? hold(*answer) : std::vector<Job>()) {
    if (!handler) {
      settle_soon(job.token, api::Settle::UNUSED);
    } else {
      settle_soon(job.token, (*handler)(job) ? api::Settle::FINISHED : api::Settle::FAILED);
    }
  }
  if (handler) static_cast<void>(take_next(queue));
}

void Node::State::settle_soon(std::uint64_t token, api::Settle::Verdict verdict) {
  api::Request request;
  request.mutable_settle()->set_verdict(verdict);
  request.mutable_settle()->add_tokens(token);
  const auto done = [this, token, verdict](const Result<Client::Answer>& answer) {
    const std::lock_guard lock(mutex);
    if (lost_daemon(answer)) {
      unsettled.emplace_back(token, verdict);
    } else {
      leases.erase(token);
    }
  };
  if (const auto begun = client.begin(std::move(request), max_wait, {}, done); !begun) done(begun.error());
}

void Node::State::resume_work() {
  std::unique_lock lock(mutex);
  const auto verdicts = std::exchange(unsettled, {});
  std::vector<std::string> queues;
  for (auto& [queue, work] : works) {
    if (std::exchange(work.interrupted, false)) queues.push_back(queue);
  }
  lock.unlock();
  for (const auto& [token, verdict] : verdicts) settle_soon(token, verdict);
  for (const std::string& queue : queues) static_cast<void>(take_next(queue));
}

}  // namespace chord
