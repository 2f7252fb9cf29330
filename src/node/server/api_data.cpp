#include "node/server/api_data.hpp"

#include "core/destination.hpp"
#include "core/invariant.hpp"
#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

Callback<chord::Stored> responding_with_copies(const Respond& respond) {
  return responding<chord::Stored>(respond, [](const chord::Stored& stored, api::Response& response) {
    response.mutable_stored()->set_copies(stored.copies);
  });
}

void fill_stat(const chord::QueueStat& stat, api::Response& response) {
  response.mutable_queue_stat()->set_ready(stat.ready);
  response.mutable_queue_stat()->set_leased(stat.leased);
  response.mutable_queue_stat()->set_copies(stat.copies);
}

/// Empty if the request is not for the store or a queue.
std::optional<Result<void>> check_subject(const api::Request& request) {
  if (request.consistency() == api::STALE && (request.has_put() || request.has_erase() || request.has_push()))
    return invalid("only a read can be stale");
  switch (request.call_case()) {
    case api::Request::kPut:
      return check_key(request.put().key());
    case api::Request::kGet:
      return check_key(request.get());
    case api::Request::kErase:
      return check_key(request.erase());
    case api::Request::kPush:
      return check_queue(request.push().queue());
    case api::Request::kTake:
      return check_queue(request.take().queue());
    case api::Request::kQueueStat:
      return check_queue(request.queue_stat());
    case api::Request::kSettle:
      return Result<void>();
    default:
      return std::nullopt;
  }
}

}  // namespace

bool ApiData::handle(const api::Request& request, const Payload& payload, Duration timeout,
                     const Respond& respond) {
  const auto checked = check_subject(request);
  if (!checked) return false;
  // A job is settled even while the peer is cut off, and a take that waits outlasts that.
  const bool needs_network = !request.has_settle() && request.take().wait_ms() == 0;
  if (!*checked) {
    respond.with(*checked);
  } else if (const auto obstacle = peer_.obstacle(); obstacle && needs_network) {
    respond.with(*obstacle);
  } else {
    dispatch(request, payload, timeout, respond);
  }
  return true;
}

void ApiData::dispatch(const api::Request& request, const Payload& payload, Duration timeout,
                       const Respond& respond) {
  const chord::Consistency consistency = from_api(request.consistency());
  switch (request.call_case()) {
    case api::Request::kPut:
      return put(request.put(), payload, timeout, consistency, respond);
    case api::Request::kGet:
      return peer_.store.client.get(request.get(), timeout, responding_with_bytes(respond), consistency);
    case api::Request::kErase:
      return peer_.store.client.erase(request.erase(), timeout, responding_with_copies(respond), consistency);
    case api::Request::kPush:
      return push(request.push(), payload, timeout, consistency, respond);
    case api::Request::kTake:
      return take(request.take(), timeout, respond);
    case api::Request::kSettle:
      return settle(request.settle(), timeout, respond);
    case api::Request::kQueueStat:
      return peer_.queues.client.count(request.queue_stat(), timeout,
                                       responding<chord::QueueStat>(respond, fill_stat), consistency);
    default:
      invariant(false, "each request that check_subject knows has a case here");
  }
}

void ApiData::put(const api::Put& request, const Payload& value, Duration timeout,
                  chord::Consistency consistency, const Respond& respond) {
  const std::size_t limit = peer_.env.settings.limits_message;
  if (value.size() > limit) return respond.with(too_large(limit, "value"));
  if (request.ttl_ms() > whole_ms<std::uint64_t>(limits::max_life))
    return respond.with(invalid("a key lives for ten years at most, or for ever"));
  peer_.store.client.put(request.key(), value.view(), std::chrono::milliseconds(request.ttl_ms()), timeout,
                         responding_with_copies(respond), consistency);
}

void ApiData::push(const api::Push& request, const Payload& bundle, Duration timeout,
                   chord::Consistency consistency, const Respond& respond) {
  const Settings& settings = peer_.env.settings;
  if (const auto checked = check_bundle(bundle.view(), settings.limits_message, "job"); !checked)
    return respond.with(checked);
  std::vector<std::string_view> jobs;
  for_each_in_bundle(bundle.view(), [&](std::string_view job) { jobs.push_back(job); });
  if (jobs.size() > limits::jobs_at_once)
    return respond.with(invalid("at most {} jobs go at once", limits::jobs_at_once));
  if (request.tries() > limits::tries)
    return respond.with(invalid("a job is tried at most {} times", limits::tries));
  const auto usual =
      static_cast<std::uint32_t>(request.queue().ends_with(dead_letter_suffix) ? 0 : settings.queue_tries);
  if (usual == 0 && request.tries() != 0)
    return respond.with(invalid("a dead-letter queue has no limit on tries"));
  peer_.store.client.push(request.queue(), jobs, request.tries() != 0 ? request.tries() : usual, timeout,
                          responding_with_copies(respond), consistency);
}

void ApiData::take(const api::Take& request, Duration timeout, const Respond& respond) {
  const std::uint64_t number = ++takes_made_;
  const auto on_jobs = [this, number](const Result<QueueClient::Jobs>& jobs) {
    const Taking taking = std::move(takes_.extract(number).mapped());
    if (!jobs) return taking.respond.with(jobs.error());
    api::Response response;
    response.set_provisional(jobs.provisional());
    api::Jobs& list = *response.mutable_jobs();
    std::string bundle;
    for (const chord::Job& job : *jobs) {
      leased_.insert(job.token);
      api::Jobs::Job& out = *list.add_jobs();
      out.set_token(job.token);
      out.set_tries(job.tries);
      append_to_bundle(bundle, job.payload);
    }
    taking.respond(std::move(response), bundle);
  };
  const Duration wait = std::min<Duration>(std::chrono::milliseconds(request.wait_ms()), limits::max_timeout);
  auto pending =
      peer_.queues.client.take(request.queue(), std::max(request.most(), 1U), wait, timeout, on_jobs);
  takes_.emplace(number, Taking{std::move(pending), respond});
}

void ApiData::settle(const api::Settle& request, Duration timeout, const Respond& respond) {
  const std::vector<std::uint64_t> tokens(request.tokens().begin(), request.tokens().end());
  if (!api::Settle::Verdict_IsValid(request.verdict()) || request.verdict() == api::Settle::UNSET)
    return respond.with(invalid("a job is settled as FINISHED, FAILED or UNUSED"));
  if (!std::ranges::all_of(tokens, [&](std::uint64_t token) { return leased_.contains(token); })) {
    return respond.with(invalid("that job is not leased to this program; it may have been settled already"));
  }
  for (const std::uint64_t token : tokens) leased_.erase(token);
  static_assert(int{api::Settle::UNUSED} == int{wire::Settle::UNUSED});
  peer_.queues.client.settle(tokens, static_cast<wire::Settle::Verdict>(request.verdict()), timeout,
                             [respond](const Result<void>& result) { respond.with(result); });
}

void ApiData::close() {
  for (const auto& [number, taking] : std::exchange(takes_, {})) taking.respond({});
  const std::vector<std::uint64_t> tokens(leased_.begin(), leased_.end());
  leased_.clear();
  peer_.queues.client.settle(tokens, wire::Settle::FAILED, peer_.env.settings.queue_lease,
                             [](const auto&) {});
}

}  // namespace chordd
