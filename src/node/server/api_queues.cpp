#include "node/server/api_queues.hpp"

#include "core/destination.hpp"
#include "core/invariant.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

/// Of one connection: the queues that it is a worker at, and likewise its batches without a name.
constexpr std::size_t max_engagements = 1024;

void fill_stat(const chord::QueueStat& stat, api::Response& response) {
  api::QueueStat& out = *response.mutable_queue_stat();
  out.set_ready(stat.ready);
  out.set_leased(stat.leased);
  out.set_copies(stat.copies);
  out.set_delayed(stat.delayed);
  out.set_workers(stat.workers);
  out.set_slots(stat.slots);
}

/// Makes a callback that answers with a message as its payload.
template <class Message>
Callback<Message> responding_with_message(const Respond& respond) {
  return [respond](const Result<Message>& message) {
    if (!message) return respond.with(message.error());
    respond(response_for(Result<void>().marked(message.provisional())), message->SerializeAsString());
  };
}

Error not_leased() {
  return invalid("that job is not leased to this program; it may have been settled already");
}

/// Empty if the request is not for a queue.
std::optional<Result<void>> check_queue_of(const api::Request& request) {
  switch (request.call_case()) {
    case api::Request::kPush:
      if (request.consistency() == api::STALE) return invalid("only a read can be stale");
      return check_queue(request.push().queue());
    case api::Request::kTake:
      return check_queue(request.take().queue());
    case api::Request::kQueueStat:
      return check_queue(request.queue_stat());
    case api::Request::kPeek:
      return check_queue(request.peek().queue());
    case api::Request::kPurge:
      return check_queue(request.purge().queue());
    case api::Request::kSubmit:
      return check_queue(request.submit());
    case api::Request::kCollect:
      return check_queue(request.collect());
    case api::Request::kSettle:
    case api::Request::kAdopt:
    case api::Request::kReleaseAll:
    case api::Request::kWithdrawn:
      return Result<void>();
    default:
      return std::nullopt;
  }
}

/// Leases are dealt with even while the peer is cut off, and a take that waits outlasts that.
bool needs_network(const api::Request& request) {
  return !request.has_settle() && !request.has_adopt() && !request.has_release_all() &&
         !request.has_withdrawn() && request.take().wait_ms() == 0;
}

}  // namespace

bool ApiQueues::handle(const api::Request& request, const Payload& payload, Duration timeout,
                       const Respond& respond) {
  const auto checked = check_queue_of(request);
  if (!checked) return false;
  if (!*checked) {
    respond.with(*checked);
  } else if (const auto obstacle = peer_.obstacle(); obstacle && needs_network(request)) {
    respond.with(*obstacle);
  } else {
    dispatch(request, payload, timeout, respond);
  }
  return true;
}

void ApiQueues::dispatch(const api::Request& request, const Payload& payload, Duration timeout,
                         const Respond& respond) {
  const chord::Consistency consistency = from_api(request.consistency());
  switch (request.call_case()) {
    case api::Request::kPush:
      return push(request.push(), payload, timeout, consistency, respond);
    case api::Request::kTake:
      return take(request.take(), timeout, respond);
    case api::Request::kSettle:
      return settle(request.settle(), payload, timeout, respond);
    case api::Request::kAdopt:
      return adopt(request.adopt(), respond);
    case api::Request::kReleaseAll:
      return give_up_all(wire::Settle::UNUSED, timeout,
                         [respond](const auto& result) { respond.with(result); });
    case api::Request::kWithdrawn:
      return is_withdrawn(request.withdrawn(), respond);
    case api::Request::kQueueStat:
      return peer_.queues.requests.count(request.queue_stat(), timeout,
                                         responding<chord::QueueStat>(respond, fill_stat), consistency);
    case api::Request::kPeek:
      return peer_.queues.requests.peek(request.peek().queue(), request.peek().cursor(), timeout,
                                        responding_with_message<job::Listing>(respond), consistency);
    case api::Request::kPurge:
      return purge(request.purge(), timeout, respond);
    case api::Request::kSubmit:
      return submit(request.submit(), payload, timeout, respond);
    case api::Request::kCollect:
      return collect(request.collect(), payload, timeout, respond);
    default:
      invariant(false, "each request that check_queue_of knows has a case here");
  }
}

Result<std::uint32_t> ApiQueues::tries_for(std::string_view queue, std::uint32_t asked) const {
  if (asked > limits::tries) return invalid("a job is tried at most {} times", limits::tries);
  if (!queue.ends_with(dead_letter_suffix))
    return asked != 0 ? asked : static_cast<std::uint32_t>(peer_.env.settings.queue_tries);
  if (asked != 0) return invalid("a dead-letter queue has no limit on tries");
  return 0U;
}

void ApiQueues::push(const api::Push& request, const Payload& bundle, Duration timeout,
                     chord::Consistency consistency, const Respond& respond) {
  if (const auto checked = check_bundle(bundle.view(), peer_.env.settings.limits_message, "job"); !checked)
    return respond.with(checked);
  const auto tries = tries_for(request.queue(), request.tries());
  if (!tries) return respond.with(tries.error());
  if (request.delay_ms() > whole_ms<std::uint64_t>(limits::max_life))
    return respond.with(invalid("a job is delayed for ten years at most"));
  std::vector<std::string_view> payloads;
  for_each_in_bundle(bundle.view(), [&](std::string_view payload) { payloads.push_back(payload); });
  if (payloads.size() > limits::jobs_at_once)
    return respond.with(invalid("at most {} jobs go at once", limits::jobs_at_once));
  for (const int size : {request.priorities_size(), request.ids_size()}) {
    if (size != 0 && std::cmp_not_equal(size, payloads.size()))
      return respond.with(invalid("give a priority or an ID for each job, or for none"));
  }
  std::vector<StoreClient::NewJob> jobs;
  for (int i = 0; const std::string_view payload : payloads) {
    wire::JobNote& note = jobs.emplace_back(StoreClient::NewJob{payload}).note;
    note.set_most_tries(*tries);
    if (!request.priorities().empty()) note.set_priority(request.priorities(i));
    if (!request.ids().empty()) note.set_id(request.ids(i));
    ++i;
  }
  peer_.store.client.push_jobs(request.queue(), jobs, std::chrono::milliseconds(request.delay_ms()), timeout,
                               responding_with_copies(respond), consistency);
}

/// Zero for a program that is no worker.
Result<std::uint64_t> ApiQueues::worker_at(const std::string& queue, unsigned slots) {
  if (slots == 0) return std::uint64_t{0};
  if (slots > limits::worker_slots)
    return invalid("a worker runs at most {} jobs at once", limits::worker_slots);
  if (const auto found = workers_.find(queue); found != workers_.end()) return found->second;
  if (workers_.size() == max_engagements)
    return make_error(ErrorCode::Overloaded, "a program is a worker at {} queues at most", max_engagements);
  return workers_[queue] = peer_.queues.held.enlist(queue, slots);
}

void ApiQueues::take(const api::Take& request, Duration timeout, const Respond& respond) {
  const auto worker = worker_at(request.queue(), request.slots());
  if (!worker) return respond.with(worker.error());
  const std::uint64_t number = ++takes_made_;
  const auto on_jobs = [this, number](const Result<QueueClient::Jobs>& jobs) {
    const Taking taking = std::move(takes_.extract(number).mapped());
    if (!jobs) return taking.respond.with(jobs.error());
    api::Response response;
    response.set_provisional(jobs.provisional());
    api::Jobs& list = *response.mutable_jobs();
    std::string bundle;
    for (const chord::Job& job : *jobs) {
      own_->leased.insert(job.token);
      api::Jobs::Job& out = *list.add_jobs();
      out.set_token(job.token);
      out.set_tries(job.tries);
      out.set_id(job.id);
      out.set_priority(job.priority);
      out.set_wants_output(job.wants_output);
      out.set_lease(peer_.queues.held.lease_of(job.token).SerializeAsString());
      append_to_bundle(bundle, job.payload);
    }
    taking.respond(std::move(response), bundle);
  };
  const Duration wait = std::min<Duration>(std::chrono::milliseconds(request.wait_ms()), limits::max_timeout);
  auto pending = peer_.queues.client.take(request.queue(), std::max(request.most(), 1U), wait, timeout,
                                          on_jobs, {*worker, request.ahead()});
  takes_.emplace(number, Taking{std::move(pending), respond});
}

void ApiQueues::settle(const api::Settle& request, const Payload& payload, Duration timeout,
                       const Respond& respond) {
  const std::vector<std::uint64_t> tokens(request.tokens().begin(), request.tokens().end());
  if (!api::Settle::Verdict_IsValid(request.verdict()) || request.verdict() == api::Settle::UNSET)
    return respond.with(invalid("a job is settled as FINISHED, FAILED or UNUSED"));
  if (!std::ranges::all_of(tokens, [&](std::uint64_t token) { return own_->leased.contains(token); }))
    return respond.with(not_leased());
  job::Outcomes given;
  if (!parse(given, payload.view()) ||
      (!given.outcomes().empty() && given.outcomes_size() != request.tokens_size()))
    return respond.with(invalid("give an outcome for each job, or for none"));
  std::vector<job::Outcome> outcomes;
  for (job::Outcome& each : *given.mutable_outcomes()) {
    const std::size_t limit = peer_.env.settings.limits_message;
    if (each.output().size() > limit) return respond.with(too_large(limit, "output"));
    if (each.has_failure()) *each.mutable_failure() = bounded_failure(each.failure(), {});
    outcomes.push_back(std::move(each));
  }
  for (const std::uint64_t token : tokens) own_->leased.erase(token);
  HeldJobs& held = peer_.queues.held;
  const auto done = [&held, own = own_, tokens, respond, timeout](const Result<void>& result) {
    // Jobs whose outputs have not arrived are still held.
    if (own->closed) held.settle(tokens, wire::Settle::UNUSED, timeout, [](const auto&) {});
    for (const std::uint64_t token : tokens) {
      if (held.holds(token)) own->leased.insert(token);
    }
    respond.with(result);
  };
  static_assert(int{api::Settle::UNUSED} == int{wire::Settle::UNUSED});
  held.settle(tokens, static_cast<wire::Settle::Verdict>(request.verdict()), timeout, done,
              std::move(outcomes));
}

void ApiQueues::adopt(const api::Jobs& request, const Respond& respond) {
  Result<void> outcome;
  for (const api::Jobs::Job& each : request.jobs()) {
    wire::Settle lease;
    const bool sound =
        parse(lease, each.lease()) && each.lease().size() <= limits::kib && check_queue(lease.queue());
    const auto worker =
        sound ? worker_at(lease.queue(), lease.worker().slots()) : invalid("that is no lease");
    if (worker && peer_.queues.held.adopt(each.token(), lease, *worker)) {
      own_->leased.insert(each.token());
    } else {
      outcome =
          worker ? Error{ErrorCode::InUse, "that job cannot be held, or is held already"} : worker.error();
    }
  }
  respond.with(outcome);
}

void ApiQueues::is_withdrawn(std::uint64_t token, const Respond& respond) {
  if (!own_->leased.contains(token)) return respond.with(not_leased());
  api::Response response;
  response.set_withdrawn(peer_.queues.held.is_withdrawn(token));
  respond(std::move(response));
}

void ApiQueues::give_up_all(wire::Settle::Verdict verdict, Duration timeout, const Callback<void>& done) {
  for (const auto& [number, taking] : std::exchange(takes_, {})) taking.respond({});
  const std::vector<std::uint64_t> tokens(own_->leased.begin(), own_->leased.end());
  own_->leased.clear();
  job::Outcome outcome;
  outcome.mutable_failure()->set_reason("its worker ended without an answer");
  peer_.queues.held.settle(tokens, verdict, timeout, done,
                           std::vector(verdict == wire::Settle::FAILED ? tokens.size() : 0, outcome));
  for (const auto& [queue, worker] : std::exchange(workers_, {})) peer_.queues.held.discharge(worker);
}

void ApiQueues::submit(const std::string& queue, const Payload& payload, Duration timeout,
                       const Respond& respond) {
  job::Submission submission;
  if (!parse(submission, payload.view()) || submission.batch() == 0 || submission.first() == 0 ||
      submission.first() > limits::jobs_of_batch ||
      std::cmp_greater(submission.jobs_size(), limits::jobs_at_once))
    return respond.with(invalid("a submission has a batch, and up to {} jobs that are numbered from 1",
                                limits::jobs_at_once));
  const std::size_t limit = peer_.env.settings.limits_message;
  if (std::ranges::any_of(submission.jobs(), [&](const std::string& each) { return each.size() > limit; }))
    return respond.with(too_large(limit, "job"));
  const auto tries = tries_for(queue, submission.tries());
  if (!tries) return respond.with(tries.error());
  submission.set_tries(*tries);
  const std::uint64_t batch = submission.batch();
  const bool named = submission.named();
  if (!named && own_->batches.size() == max_engagements && !own_->batches.contains({queue, batch}))
    return respond.with(
        make_error(ErrorCode::Overloaded, "a program has {} batches at most", max_engagements));
  if (!named) own_->batches.emplace(queue, batch);
  QueueRequests& requests = peer_.queues.requests;
  requests.submit(queue, std::move(submission), timeout,
                  [=, &requests, own = own_](const Result<job::Progress>& progress) {
                    // The withdrawal may have overtaken these jobs.
                    if (own->closed && !named) requests.withdraw(queue, batch);
                    responding_with_message<job::Progress>(respond)(progress);
                  });
}

void ApiQueues::collect(const std::string& queue, const Payload& payload, Duration timeout,
                        const Respond& respond) {
  job::Collection collection;
  if (!parse(collection, payload.view()) || std::ranges::count(collection.wanted(), 0U) > 0 ||
      std::cmp_greater(std::max(collection.wanted_size(), collection.delivered_size()),
                       limits::results_wanted))
    return respond.with(invalid("a collection has up to {} numbers, from 1 on", limits::results_wanted));
  peer_.queues.requests.collect(queue, std::move(collection), timeout,
                                responding_with_message<job::Progress>(respond));
}

void ApiQueues::purge(const api::Purge& request, Duration timeout, const Respond& respond) {
  const auto fill = [own = own_, request](const wire::Purged& purged, api::Response& response) {
    if (!purged.more()) own->batches.erase({request.queue(), request.batch()});
    response.set_provisional(purged.provisional());
    response.mutable_purged()->set_jobs(purged.jobs());
    response.mutable_purged()->set_more(purged.more());
    response.mutable_purged()->set_until(purged.until());
  };
  peer_.queues.requests.purge(request.queue(), request.batch(), request.until(), timeout,
                              responding<wire::Purged>(respond, fill));
}

void ApiQueues::close() {
  own_->closed = true;
  give_up_all(wire::Settle::FAILED, peer_.env.settings.queue_lease, [](const auto&) {});
  for (const auto& [queue, batch] : std::exchange(own_->batches, {}))
    peer_.queues.requests.withdraw(queue, batch);
}

}  // namespace chordd
