#include "services/queues/queue_client.hpp"

#include <algorithm>
#include "core/gather.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr int renewals_per_job_lease = 3;
constexpr std::size_t max_held = 1'000'000;
constexpr Duration retry_pause = 1s;
/// So that a question which times out reports its own cause.
constexpr Duration take_grace = 100ms;

}  // namespace

QueueClient::QueueClient(Overlay& overlay, const NameLease& name_lease,
                         SubscriptionClient& subscription_client, StoreClient& store)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      subscription_client_(subscription_client),
      store_(store),
      renewal_timer_(env_.clock, [this] { renew(); }),
      retry_timer_(env_.clock, [this] {
        for (const auto& [queue, each] : wait_lists_) wake_next(queue);
      }) {
  overlay.rpc.serve(this, &QueueClient::on_wake);
}

/// Longer on very slow links, where a renewal takes long.
Duration QueueClient::lease() const {
  return std::max(env_.settings.queue_lease, renewals_per_job_lease * overlay_.rpc.rto());
}

QueueClient::PendingTake QueueClient::take(const std::string& queue, std::size_t most, Duration wait,
                                           Duration timeout, Callback<Jobs> done) {
  const auto taker = std::make_shared<Taker>(env_.clock);
  taker->queue = queue;
  taker->most = most;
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
  question.set_most(
      static_cast<std::uint32_t>(std::min(taker->most, max_held - std::min(max_held, held_.size()))));
  question.set_lease_ms(whole_ms<std::uint32_t>(lease()));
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
  if (answer && answer->jobs().empty() && taker && env_.now() < taker->wait_until) {
    if (wait_list(queue).wakes != wakes) return ask(taker);
    wait_list(queue).takers.push_back(taker);
    taker->provisional = answer->provisional();
    return taker->timer.at(taker->wait_until);
  }
  if (!answer && taker && env_.now() < taker->wait_until) {
    // Whatever is in the way may pass, and nobody would wake a taker that the owner has not heard.
    wait_list(queue).takers.push_back(taker);
    taker->trouble = answer.error();
    taker->timer.at(taker->wait_until);
    return retry_timer_.within(retry_pause);
  }
  Jobs jobs;
  std::vector<std::uint64_t> tokens;
  for (int i = 0; answer && i < std::min(answer->jobs_size(), static_cast<int>(limits::jobs_at_once)); ++i) {
    Held& held = held_[tokens.emplace_back(++tokens_made_)] = {queue, answer->jobs(i)};
    jobs.push_back({std::exchange(*held.job.mutable_payload(), {}), held.job.tries(), tokens_made_});
    renewal_timer_.within(lease() / renewals_per_job_lease);
  }
  // The owner has struck this peer off its sleepers, so the next taker must put it back.
  if (!answer || !jobs.empty()) wake_next(queue);
  if (!taker) return settle(tokens, wire::Settle::UNUSED, overlay_.rpc.upkeep_timeout(), [](const auto&) {});
  taker->finish(answer ? Result<Jobs>(std::move(jobs)).marked(answer->provisional()) : answer.error());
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

std::vector<wire::Settle> QueueClient::group(const std::vector<std::uint64_t>& tokens,
                                             wire::Settle::Verdict verdict) const {
  std::vector<wire::Settle> questions;
  std::map<std::string_view, std::size_t> open;
  for (const std::uint64_t token : tokens) {
    const auto held = held_.find(token);
    if (held == held_.end()) continue;
    const auto [index, is_new] = open.try_emplace(held->second.queue, questions.size());
    if (is_new) questions.emplace_back();
    wire::Settle& question = questions[index->second];
    question.set_queue(held->second.queue);
    question.set_verdict(verdict);
    question.set_lease_ms(whole_ms<std::uint32_t>(lease()));
    *question.add_jobs() = held->second.job;
    if (static_cast<std::size_t>(question.jobs_size()) == limits::jobs_at_once) open.erase(index);
  }
  return questions;
}

void QueueClient::settle(const std::vector<std::uint64_t>& tokens, wire::Settle::Verdict verdict,
                         Duration timeout, const Callback<void>& done) {
  std::vector<wire::Settle> questions = group(tokens, verdict);
  for (const std::uint64_t token : tokens) held_.erase(token);
  if (questions.empty()) return overlay_.deferred.call(done, Result<void>());
  const auto on_outcome = gather_outcomes(questions.size(), done);
  for (wire::Settle& question : questions) {
    const RingId id = queue_position(question.queue());
    store_.ask<wire::Written>(id, std::move(question), env_.now() + timeout,
                              [on_outcome](const auto& answer) {
                                if (!answer) return on_outcome(answer);
                                on_outcome(Result<void>().marked(answer->provisional()));
                              });
  }
}

void QueueClient::renew() {
  std::vector<std::uint64_t> tokens;
  tokens.reserve(held_.size());
  for (const auto& [token, held] : held_) tokens.push_back(token);
  const Duration period = lease() / renewals_per_job_lease;
  for (wire::Settle& question : group(tokens, wire::Settle::RENEW)) {
    const RingId id = queue_position(question.queue());
    store_.ask<wire::Written>(id, std::move(question), env_.now() + period, [](const auto&) {});
  }
  if (!held_.empty()) renewal_timer_.after(period);
}

void QueueClient::count(const std::string& queue, Duration timeout, Callback<chord::QueueStat> done,
                        chord::Consistency consistency) {
  wire::AskCount question;
  question.set_consistency(to_wire(consistency));
  question.set_queue(queue);
  store_.ask<wire::Count>(queue_position(queue), std::move(question), env_.now() + timeout,
                          [done = std::move(done)](const Result<wire::Count>& answer) {
                            if (!answer) return done(answer.error());
                            const chord::QueueStat stat{answer->ready(), answer->leased(), answer->copies()};
                            done(Result<chord::QueueStat>(stat).marked(answer->provisional()));
                          });
}

}  // namespace chordd
