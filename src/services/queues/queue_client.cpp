#include "services/queues/queue_client.hpp"

#include <algorithm>

#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr Duration retry_pause = 1s;
/// After which a worker asks again for jobs that were kept from it.
constexpr Duration withheld_pause = 250ms;
/// So that a question which times out reports its own cause.
constexpr Duration take_grace = 100ms;

}  // namespace

QueueClient::QueueClient(Overlay& overlay, const NameLease& name_lease,
                         SubscriptionClient& subscription_client, StoreClient& store, HeldJobs& held)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      subscription_client_(subscription_client),
      store_(store),
      held_(held),
      turned_away_(env_.clock, withheld_pause),
      retry_timer_(env_.clock, [this] {
        for (const auto& [queue, each] : wait_lists_) wake_next(queue);
      }) {
  overlay.rpc.serve(this, &QueueClient::on_wake);
}

QueueClient::PendingTake QueueClient::take(const std::string& queue, std::size_t most, Duration wait,
                                           Duration timeout, Callback<Jobs> done, const Work& work) {
  const auto taker = std::make_shared<Taker>(env_.clock);
  taker->queue = queue;
  taker->most = most;
  taker->work = work;
  taker->wait_until = env_.now() + wait;
  taker->timeout = timeout;
  taker->done = std::move(done);
  ask(taker);
  return taker;
}

void QueueClient::ask(const std::shared_ptr<Taker>& taker) {
  // The question itself outlasts this while jobs are on their way. They then go to the next taker.
  taker->trouble = Error{ErrorCode::TimedOut, "timed out while jobs were on their way over a slow link"};
  taker->timer.at(std::max(taker->wait_until, env_.now()) + taker->timeout + take_grace);
  wire::Take question;
  question.set_queue(taker->queue);
  question.set_id(env_.random.next());
  question.set_most(static_cast<std::uint32_t>(std::min(taker->most, held_.room())));
  question.set_lease_ms(whole_ms<std::uint32_t>(held_.lease()));
  if (taker->work.worker != 0) {
    *question.mutable_worker() = held_.note_asking(taker->work.worker, taker);
    question.set_ahead(static_cast<std::uint32_t>(taker->work.ahead));
  }
  const bool waits = env_.now() < taker->wait_until;
  if (waits) question.set_sleeper(name_lease_.name().text());
  store_.ask<wire::Taken>(queue_position(taker->queue), std::move(question), env_.now() + taker->timeout,
                          [this, weak = std::weak_ptr(taker), queue = taker->queue,
                           wakes = waits ? wait_list(taker->queue).wakes : 0](const auto& answer) {
                            if (answer && answer->has_doubt())
                              return on_taken(weak, queue, wakes, from_refusal(answer->doubt()));
                            on_taken(weak, queue, wakes, answer);
                          });
}

void QueueClient::on_taken(const std::weak_ptr<Taker>& weak, const std::string& queue, std::uint64_t wakes,
                           const Result<wire::Taken>& answer) {
  auto taker = weak.lock();
  if (taker && !taker->done) taker.reset();
  if (taker && answer && std::cmp_greater(answer->jobs_size(), taker->most)) {
    ++env_.counters.frames_malformed;
    return on_taken(weak, queue, wakes, Error{ErrorCode::Failed, "the answer was malformed"});
  }
  if (!taker && answer && !answer->jobs().empty())
    taker = next_taker(queue, static_cast<std::size_t>(answer->jobs_size()));
  if (taker) taker->trouble.reset();
  if (answer && answer->lapsed() && taker) return ask(taker);
  if (const auto found = wait_lists_.find(queue); answer && found != wait_lists_.end()) {
    for (const auto& each : found->second.takers) {
      const auto other = each.lock();
      if (!other) continue;
      other->trouble.reset();
      other->provisional = answer->provisional();
    }
  }
  if (answer && answer->withheld() && taker && env_.now() < taker->wait_until) {
    taker->timer.at(taker->wait_until);
    turned_away_.add([this, weak] {
      if (const auto still = weak.lock(); still && still->done) ask(still);
    });
    // The call to wake may have been meant for another worker of this peer.
    return wake_next(queue);
  }
  if (answer && answer->jobs().empty() && taker && env_.now() < taker->wait_until) {
    if (wait_list(queue).wakes != wakes) return ask(taker);
    wait_list(queue).takers.push_back(taker);
    taker->provisional = answer->provisional();
    return taker->timer.at(taker->wait_until);
  }
  if (!answer && answer.error().code != ErrorCode::Refused && taker && env_.now() < taker->wait_until) {
    // Whatever is in the way may pass, and nobody would wake a taker that the owner has not heard.
    wait_list(queue).takers.push_back(taker);
    taker->trouble = answer.error();
    taker->timer.at(taker->wait_until);
    return retry_timer_.within(retry_pause);
  }
  Jobs jobs = answer ? hold(queue, *answer, taker ? taker->work.worker : 0) : Jobs();
  // The owner has struck this peer off its sleepers, so the next taker must put it back.
  if (!answer || !jobs.empty() || answer->withheld()) wake_next(queue);
  if (taker)
    return taker->finish(answer ? Result<Jobs>(std::move(jobs)).marked(answer->provisional())
                                : answer.error());
  std::vector<std::uint64_t> tokens;
  for (const chord::Job& job : jobs) tokens.push_back(job.token);
  held_.settle(tokens, wire::Settle::UNUSED, overlay_.rpc.upkeep_timeout(), [](const auto&) {});
}

QueueClient::Jobs QueueClient::hold(const std::string& queue, const wire::Taken& answer,
                                    std::uint64_t worker) {
  Jobs jobs;
  for (const wire::Job& each : answer.jobs()) {
    if (jobs.size() == limits::jobs_at_once) break;
    wire::Job lease;
    lease.set_time(each.time());
    lease.set_nonce(each.nonce());
    lease.set_tries(each.tries());
    lease.set_of_batch(each.of_batch());
    // An owner of release 0.1 gives no ID.
    const std::uint64_t id = each.id() != 0 ? each.id() : public_id({each.time(), each.nonce()}, {});
    jobs.push_back({each.payload(), each.tries() - std::min(each.tries(), each.spared()),
                    held_.hold(queue, std::move(lease), worker), id, each.priority(), each.of_batch()});
  }
  return jobs;
}

QueueClient::WaitList& QueueClient::wait_list(const std::string& queue) {
  const auto [entry, is_new] = wait_lists_.try_emplace(queue);
  entry->second.last_used = env_.now();
  if (!is_new) return entry->second;
  // Each renewal is followed by a look at the queue, in case a call to wake was lost.
  subscription_client_.enrol(queue, wire::Enrol::WORKER, [this, queue](const auto&) {
    WaitList& own = wait_lists_.at(queue);
    own.takers.remove_if([](const auto& each) { return each.expired() || !each.lock()->done; });
    if (!own.takers.empty() || env_.now() - own.last_used < timing::subscription_renewal / 2)
      return wake_next(queue);
    wait_lists_.erase(queue);
    subscription_client_.withdraw(queue, wire::Enrol::WORKER);
  });
  return entry->second;
}

void QueueClient::on_wake(const Caller& caller, const wire::Wake& question) {
  overlay_.rpc.reply(caller, wire::Reply());
  if (const auto found = wait_lists_.find(question.queue()); found != wait_lists_.end())
    ++found->second.wakes;
  wake_next(question.queue());
}

std::shared_ptr<QueueClient::Taker> QueueClient::next_taker(const std::string& queue, std::size_t jobs) {
  const auto found = wait_lists_.find(queue);
  if (found == wait_lists_.end()) return nullptr;
  auto& takers = found->second.takers;
  for (auto each = takers.begin(); each != takers.end();) {
    auto taker = each->lock();
    const bool waiting = taker && taker->done;
    if (waiting && taker->most < jobs) {
      ++each;
      continue;
    }
    each = takers.erase(each);
    if (waiting) return taker;
  }
  return nullptr;
}

void QueueClient::wake_next(const std::string& queue) {
  if (const auto taker = next_taker(queue, 0)) ask(taker);
}

}  // namespace chordd
