#include "services/queues/worker_roster.hpp"

#include <algorithm>

#include "core/backoff.hpp"
#include "core/limits.hpp"
#include "core/name.hpp"

namespace chordd {
namespace {

/// So many different jobs in a row make it likelier that the worker is at fault than that they are.
constexpr std::uint32_t broken_after = 3;
/// The pauses of such a worker. One that has worked before may only have met a run of bad jobs.
constexpr Backoff::Rule standing_back{1s, 30s};
constexpr Backoff::Rule standing_back_briefly{1s, 4s};
/// Before a worker gets a job again that it has failed itself.
constexpr Duration before_own_retry = 500ms;
/// For how long a sound worker leaves a job that it has failed to others, which may be busy for hours.
constexpr Duration left_to_others = 1min;
/// So that its name is still known when its leases run out.
constexpr Duration absent_worker_kept = 1min;
constexpr std::size_t failed_workers_remembered = 16;

bool seems_broken(const wire::Worker& worker) {
  return worker.failed_in_a_row() >= broken_after;
}

bool is_suspect(const wire::Worker& worker) {
  return seems_broken(worker) || (worker.failed_in_a_row() > 0 && !worker.has_succeeded());
}

}  // namespace

void WorkerRoster::hear(const wire::Worker& worker, TimePoint until) {
  if (worker.id() == 0 || !Name::parse(worker.name())) return;
  if (worker.slots() == 0) {
    workers_.erase(worker.id());
    return;
  }
  if (workers_.size() >= limits::recipients && !workers_.contains(worker.id())) return;
  Member& member = workers_[worker.id()];
  // Field by field, since a copy would keep whatever else was sent.
  member.said.set_id(worker.id());
  member.said.set_name(worker.name());
  member.said.set_failed_in_a_row(worker.failed_in_a_row());
  member.said.set_has_succeeded(worker.has_succeeded());
  member.said.set_slots(std::min(worker.slots(), limits::worker_slots));
  member.present_until = until;
}

void WorkerRoster::forget_absent(TimePoint now) {
  std::erase_if(workers_,
                [&](const auto& entry) { return now >= entry.second.present_until + absent_worker_kept; });
}

void WorkerRoster::note_handed_out(std::uint64_t worker, TimePoint now) {
  if (const auto found = workers_.find(worker); found != workers_.end()) found->second.last_handed_out = now;
}

void WorkerRoster::note_failure(const Version& job, std::uint64_t worker, TimePoint now) {
  if (worker == 0) return;
  Failures& failures = failures_.obtain(job.time ^ job.nonce);
  failures.last = now;
  std::erase(failures.workers, worker);
  if (failures.workers.size() == failed_workers_remembered) failures.workers.erase(failures.workers.begin());
  failures.workers.push_back(worker);
}

WorkerRoster::Headcount WorkerRoster::headcount(TimePoint now) const {
  Headcount count;
  for (const auto& [id, member] : workers_) {
    if (now >= member.present_until) continue;
    ++count.workers;
    count.slots += member.said.slots();
  }
  return count;
}

std::string WorkerRoster::name_of(std::uint64_t worker) const {
  const auto found = workers_.find(worker);
  return found == workers_.end() ? std::string() : found->second.said.name();
}

std::size_t WorkerRoster::allowance(std::uint64_t worker, TimePoint now) const {
  const auto found = workers_.find(worker);
  if (found == workers_.end() || !seems_broken(found->second.said)) return limits::jobs_at_once;
  const auto is_sounder = [&](const auto& entry) {
    return now < entry.second.present_until && !is_suspect(entry.second.said);
  };
  if (std::ranges::none_of(workers_, is_sounder)) return limits::jobs_at_once;
  const wire::Worker& said = found->second.said;
  const Backoff::Rule& rule = said.has_succeeded() ? standing_back_briefly : standing_back;
  const Duration pause = rule.after(static_cast<int>(std::min(said.failed_in_a_row() - broken_after, 8U)));
  return now - pause >= found->second.last_handed_out ? 1 : 0;
}

bool WorkerRoster::may_retry(std::uint64_t worker, const Version& job, TimePoint now) {
  const auto own = workers_.find(worker);
  if (own == workers_.end()) return true;
  const Failures* known = failures_.find(job.time ^ job.nonce);
  const Failures none;
  const Failures& failures = known != nullptr ? *known : none;
  const auto has_failed_it = [&](std::uint64_t id) { return std::ranges::count(failures.workers, id) > 0; };
  if (has_failed_it(worker) && now - before_own_retry < failures.last) return false;
  const wire::Worker& said = own->second.said;
  if (said.has_succeeded() && !is_suspect(said) && now - left_to_others >= failures.last) return true;
  const auto rank = [&](const wire::Worker& each) {
    return std::pair(is_suspect(each), has_failed_it(each.id()));
  };
  const auto own_rank = rank(said);
  return std::ranges::none_of(workers_, [&](const auto& entry) {
    return now < entry.second.present_until && rank(entry.second.said) < own_rank;
  });
}

}  // namespace chordd
