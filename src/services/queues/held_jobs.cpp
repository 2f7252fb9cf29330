#include "services/queues/held_jobs.hpp"

#include <algorithm>

#include "core/gather.hpp"

namespace chordd {
namespace {

constexpr int renewals_per_job_lease = 3;
constexpr std::size_t max_held = 1'000'000;
constexpr std::size_t own_failures_remembered = 16;

}  // namespace

HeldJobs::HeldJobs(Overlay& overlay, const NameLease& name_lease, StoreClient& store)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      store_(store),
      numbers_made_(overlay.self.first_token()),
      renewal_timer_(env_.clock, [this] { renew(); }) {}

Duration HeldJobs::lease() const {
  return std::max(env_.settings.queue_lease, renewals_per_job_lease * overlay_.rpc.rto());
}

std::size_t HeldJobs::room() const {
  return max_held - std::min(max_held, held_.size());
}

std::uint64_t HeldJobs::enlist(const std::string& queue, unsigned slots) {
  Worker& worker = workers_[++numbers_made_];
  worker.queue = queue;
  worker.description.set_id(numbers_made_);
  worker.description.set_slots(slots);
  worker.last_active = env_.now();
  renew_soon();
  return numbers_made_;
}

void HeldJobs::discharge(std::uint64_t worker) {
  const auto gone = workers_.extract(worker);
  if (!gone) return;
  gone.mapped().description.set_slots(0);
  announce(gone.mapped());
}

wire::Worker HeldJobs::note_asking(std::uint64_t worker, std::weak_ptr<void> take) {
  const auto found = workers_.find(worker);
  if (found == workers_.end()) return {};
  found->second.take = std::move(take);
  found->second.last_active = env_.now();
  found->second.description.set_name(name_lease_.name().text());
  return found->second.description;
}

std::uint64_t HeldJobs::hold(const std::string& queue, wire::Job job, std::uint64_t worker) {
  job.set_worker(worker);
  // A token of an earlier run may have been adopted.
  do {
    ++numbers_made_;
  } while (held_.contains(numbers_made_));
  held_[numbers_made_] = {queue, std::move(job)};
  renew_soon();
  return numbers_made_;
}

wire::Settle HeldJobs::lease_of(std::uint64_t token) const {
  const Held& held = held_.at(token);
  wire::Settle lease;
  lease.set_queue(held.queue);
  *lease.add_jobs() = held.job;
  if (const auto worker = workers_.find(held.job.worker()); worker != workers_.end())
    lease.mutable_worker()->set_slots(worker->second.description.slots());
  return lease;
}

bool HeldJobs::adopt(std::uint64_t token, const wire::Settle& lease, std::uint64_t worker) {
  if (room() == 0 || lease.jobs_size() != 1 || held_.contains(token)) return false;
  Held& held = held_[token] = {lease.queue(), lease.jobs(0)};
  held.job.set_worker(worker);
  renewal_timer_.soon();
  return true;
}

std::vector<HeldJobs::Group> HeldJobs::group(const std::vector<std::uint64_t>& tokens,
                                             wire::Settle::Verdict verdict,
                                             std::vector<job::Outcome> outcomes) const {
  std::vector<Group> groups;
  // For each queue: the group that is being filled, and its size.
  std::map<std::string_view, std::pair<std::size_t, std::size_t>> open;
  for (std::size_t i = 0; i < tokens.size(); ++i) {
    const auto held = held_.find(tokens[i]);
    if (held == held_.end()) continue;
    const auto [entry, is_new] = open.try_emplace(held->second.queue, groups.size(), 0);
    auto& [index, bytes] = entry->second;
    if (is_new) {
      wire::Settle& question = groups.emplace_back().question;
      question.set_queue(held->second.queue);
      question.set_verdict(verdict);
      question.set_lease_ms(whole_ms<std::uint32_t>(lease()));
      question.set_name(name_lease_.name().text());
    }
    Group& group = groups[index];
    group.tokens.push_back(tokens[i]);
    wire::Job& job = *group.question.add_jobs() = held->second.job;
    if (i < outcomes.size() && (job.of_batch() || outcomes[i].has_failure()))
      *job.mutable_outcome() = std::move(outcomes[i]);
    bytes += job.ByteSizeLong();
    if (group.tokens.size() == limits::jobs_at_once || bytes >= batch_bytes) open.erase(entry);
  }
  return groups;
}

void HeldJobs::note_verdict(const Held& held, wire::Settle::Verdict verdict) {
  const auto found = workers_.find(held.job.worker());
  if (found == workers_.end()) return;
  Worker& worker = found->second;
  if (verdict == wire::Settle::FINISHED) {
    worker.description.set_failed_in_a_row(0);
    worker.description.set_has_succeeded(true);
  }
  // One bad job that fails again and again says nothing of the worker.
  if (verdict != wire::Settle::FAILED || std::ranges::count(worker.failed_lately, held.job.time()) > 0)
    return;
  worker.description.set_failed_in_a_row(worker.description.failed_in_a_row() + 1);
  if (worker.failed_lately.size() == own_failures_remembered) worker.failed_lately.pop_front();
  worker.failed_lately.push_back(held.job.time());
}

void HeldJobs::settle(const std::vector<std::uint64_t>& tokens, wire::Settle::Verdict verdict,
                      Duration timeout, const Callback<void>& done, std::vector<job::Outcome> outcomes) {
  const bool keeps = verdict == wire::Settle::FINISHED && !outcomes.empty();
  std::vector<Group> groups = group(tokens, verdict, std::move(outcomes));
  for (const std::uint64_t token : tokens) {
    if (const auto held = held_.find(token); held != held_.end()) note_verdict(held->second, verdict);
    if (!keeps) held_.erase(token);
  }
  if (groups.empty()) return overlay_.deferred.call(done, Result<void>());
  const auto on_outcome =
      gather_outcomes(groups.size(), [this, tokens, keeps, done](const Result<void>& outcome) {
        if (outcome && keeps) {
          for (const std::uint64_t token : tokens) held_.erase(token);
        }
        done(outcome);
      });
  for (Group& each : groups) {
    const RingId id = queue_position(each.question.queue());
    store_.ask<wire::Settled>(id, std::move(each.question), env_.now() + timeout,
                              [on_outcome](const auto& answer) {
                                if (!answer) return on_outcome(answer);
                                on_outcome(Result<void>().marked(answer->provisional()));
                              });
  }
}

void HeldJobs::announce(const Worker& worker) {
  wire::Settle question;
  question.set_queue(worker.queue);
  question.set_lease_ms(whole_ms<std::uint32_t>(lease()));
  *question.mutable_worker() = worker.description;
  question.mutable_worker()->set_name(name_lease_.name().text());
  store_.ask<wire::Settled>(queue_position(worker.queue), std::move(question),
                            env_.now() + lease() / renewals_per_job_lease, [](const auto&) {});
}

void HeldJobs::renew_soon() {
  renewal_timer_.within(lease() / renewals_per_job_lease);
}

void HeldJobs::renew() {
  const Duration period = lease() / renewals_per_job_lease;
  std::vector<std::uint64_t> tokens;
  tokens.reserve(held_.size());
  for (const auto& [token, held] : held_) {
    tokens.push_back(token);
    if (const auto worker = workers_.find(held.job.worker()); worker != workers_.end())
      worker->second.last_active = env_.now();
  }
  for (Group& each : group(tokens, wire::Settle::RENEW, {})) {
    const RingId id = queue_position(each.question.queue());
    const auto note_withdrawn = [this,
                                 renewed = std::move(each.tokens)](const Result<wire::Settled>& answer) {
      if (!answer) return;
      for (const std::uint32_t index : answer->withdrawn()) {
        const auto held = index < renewed.size() ? held_.find(renewed[index]) : held_.end();
        if (held != held_.end()) held->second.withdrawn = true;
      }
    };
    store_.ask<wire::Settled>(id, std::move(each.question), env_.now() + period, note_withdrawn);
  }
  for (const auto& [id, worker] : workers_) {
    if (!worker.take.expired() || env_.now() - worker.last_active < period) announce(worker);
  }
  if (!held_.empty() || !workers_.empty()) renewal_timer_.after(period);
}

}  // namespace chordd
