#include "sim/queue_judge.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "peer/peer.hpp"

namespace chordd::sim {
namespace {

constexpr const char* worked_queue = "jobs";
constexpr const char* dead_letters = "jobs.dead";
constexpr const char* filling_queue = "backlog";
constexpr std::uint32_t tries = 3;
/// A take that is repeated may lease a job at each of several owners.
constexpr std::size_t jobs_per_take = 2;

const Record* find_job(const Machine& machine, std::string_view queue, std::size_t serial) {
  const KeyRange range = queue_keys(queue);
  const auto& records = machine.records.records;
  const auto end = records.lower_bound(range.before);
  const auto found = std::find_if(
      records.lower_bound(range.from), end,
      [text = std::to_string(serial)](const auto& entry) { return entry.second.value.view() == text; });
  return found == end ? nullptr : &found->second;
}

bool has_tombstone(const Machine& machine, const std::string& key) {
  const auto found = machine.records.records.find(key);
  return found != machine.records.records.end() && found->second.tombstone;
}

bool holds_in(const Machine& machine, std::string_view queue, std::size_t serial) {
  return find_job(machine, queue, serial) != nullptr;
}

bool holds(const Machine& machine, std::size_t serial) {
  return holds_in(machine, worked_queue, serial) || holds_in(machine, dead_letters, serial) ||
         holds_in(machine, filling_queue, serial);
}

}  // namespace

QueueJudge::QueueJudge(World& world, Judge& judge, DataReferee& referee, std::uint64_t seed,
                       bool with_workers)
    : world_(world), judge_(judge), referee_(referee), random_(seed) {
  world.started.connect([this, with_workers](Machine& machine) {
    if (with_workers) work(machine);
  });
  world.stopping.connect([this](Machine& machine) {
    workers_.erase(&machine);
    samples_.erase(&machine);
  });
}

void QueueJudge::push(Machine& from, bool worked_on) {
  const std::size_t serial = referee_.open(jobs);
  jobs_.push_back({worked_on});
  jobs_.back().owner = judge_.ring().owner(queue_position(worked_queue));
  from.peer().store.client.push(
      worked_on ? worked_queue : filling_queue, {std::to_string(serial)}, worked_on ? tries : 0,
      judge_.deadline(),
      [this, serial, party = Party(from)](const auto& stored) { on_pushed(serial, party, stored); });
}

void QueueJudge::on_pushed(std::size_t serial, const Party& from, const Result<chord::Stored>& stored) {
  referee_.close(jobs[serial], push_answers, from, "queue: a push",
                 stored ? std::nullopt : std::optional(stored.error()), stored.provisional());
  if (!stored) return;
  Job& job = jobs_[serial];
  job.acknowledged = world_.now();
  job.provisional = stored.provisional();
  if (job.finished) return;
  // The answer may have been on its way for so long that disks were lost meanwhile.
  if (last_loss_ >= jobs[serial].start) {
    job.lost = !job_kept(serial, nullptr);
    return;
  }
  const auto found =
      std::ranges::count_if(world_.machines(), [&](const Machine& each) { return holds(each, serial); });
  if (found < std::min(stored->copies, 2U))
    judge_.violate(fmt::format("queue: job {} is acknowledged, but on {} disks", serial, found));
}

bool QueueJudge::on_a_disk(const Machine* parting,
                           const std::function<bool(const Machine&)>& is_there) const {
  return std::ranges::any_of(world_.machines(), [&](const Machine& each) {
    return &each != parting && has_disk(each) && is_there(each);
  });
}

bool QueueJudge::job_kept(std::size_t serial, const Machine* parting) const {
  return on_a_disk(parting, [&](const Machine& machine) { return holds(machine, serial); });
}

/// A copy from before the move does not count, once a disk has the tombstone that will remove it.
bool QueueJudge::dead_letter_kept(std::size_t serial, const Machine* parting) const {
  return on_a_disk(parting, [&](const Machine& machine) {
    if (holds_in(machine, dead_letters, serial)) return true;
    const Record* copy = find_job(machine, worked_queue, serial);
    return copy != nullptr &&
           !on_a_disk(parting, [&](const Machine& each) { return has_tombstone(each, copy->key); });
  });
}

std::size_t QueueJudge::safe_backlog(Duration asked) const {
  return static_cast<std::size_t>(std::ranges::count_if(jobs_, [&](const Job& job) {
    const bool excused = job.provisional || (job.lost && referee_.forgotten());
    return !job.worked_on && job.acknowledged < asked && !excused;
  }));
}

void QueueJudge::count(Machine& from) {
  const std::size_t serial = referee_.open(counts);
  if (safe_backlog(world_.now()) > jobs_per_take * (takes_ + 1)) return sample(from, serial);
  const auto done = [this, serial, party = Party(from)](const Result<chord::QueueStat>& stat) {
    referee_.close(counts[serial], count_answers, party, "queue: a count",
                   stat ? std::nullopt : std::optional(stat.error()), stat.provisional());
    if (!stat || stat.provisional()) return;
    const std::size_t least = safe_backlog(counts[serial].start);
    const auto most = static_cast<std::size_t>(std::ranges::count(jobs_, false, &Job::worked_on));
    if (const std::size_t found = stat->ready + stat->leased; found < least || found > most)
      judge_.violate(
          fmt::format("queue: {} counts {} jobs, not {} to {}", party.machine->name(), found, least, most));
  };
  from.peer().queues.requests.count(filling_queue, judge_.deadline(), done);
}

/// Takes a job and gives it back. That is done so seldom that the takes cannot have leased every job.
void QueueJudge::sample(Machine& from, std::size_t serial) {
  ++takes_;
  const auto done = [this, serial, party = Party(from)](const Result<std::vector<chord::Job>>& taken) {
    referee_.close(counts[serial], count_answers, party, "queue: a take",
                   taken ? std::nullopt : std::optional(taken.error()), taken.provisional());
    if (!taken) return;
    if (!taken->empty())
      return party.machine->peer().queues.held.settle({taken->front().token}, wire::Settle::UNUSED,
                                                      judge_.deadline(), [](const auto&) {});
    if (!taken.provisional() && safe_backlog(counts[serial].start) > jobs_per_take * takes_)
      judge_.violate(fmt::format("queue: {} calls a full queue empty", party.machine->name()));
  };
  samples_.emplace(&from, from.peer().queues.client.take(filling_queue, 1, {}, judge_.deadline(), done));
}

void QueueJudge::work(Machine& machine) {
  workers_[&machine] = machine.peer().queues.client.take(
      worked_queue, 1, 24h, judge_.deadline(), [this, &machine, asked = world_.now()](const auto& taken) {
        if (!taken || taken->empty()) return work(machine);
        on_job(machine, taken->front(), taken.provisional(), asked);
      });
}

void QueueJudge::on_job(Machine& machine, const chord::Job& job, bool provisional, Duration asked) {
  const std::size_t serial = parse_unsigned(job.payload).value_or(jobs_.size());
  if (serial >= jobs_.size())
    return judge_.violate(fmt::format("queue: {} got a job that nobody pushed", machine.name()));
  Job& known = jobs_[serial];
  if (known.safely_finished < asked && !provisional && !referee_.forgotten_since(known.safely_finished))
    judge_.violate(fmt::format("queue: job {} was handed out again after it was finished", serial));
  if (known.handed_out++ > known.failed && judge_.calm_since(jobs[serial].start) &&
      known.owner == judge_.ring().owner(queue_position(worked_queue)))
    judge_.violate(fmt::format("queue: job {} was handed out again without having failed", serial));
  const Duration takes = random_.between({}, random_.chance(0.05) ? 40s : 1s);
  world_.scheduler.after(takes, [this, serial, token = job.token, party = Party(machine)] {
    if (party.machine->life() == party.life && party.machine->started())
      settle(serial, token, *party.machine);
  });
}

void QueueJudge::settle(std::size_t serial, std::uint64_t token, Machine& machine) {
  HeldJobs& queues = machine.peer().queues.held;
  if (random_.chance(0.1)) {
    ++jobs_[serial].failed;
    queues.settle({token}, wire::Settle::FAILED, judge_.deadline(), [](const auto&) {});
  } else {
    jobs_[serial].finished = true;
    queues.settle({token}, wire::Settle::FINISHED, judge_.deadline(), [this, serial](const auto& result) {
      Duration& finished = jobs_[serial].safely_finished;
      if (result && !result.provisional()) finished = std::min(finished, world_.now());
    });
  }
  work(machine);
}

void QueueJudge::on_parting(const Machine& machine) {
  const bool orderly = machine.started() && referee_.left_in_order(machine);
  const bool for_good = machine.retired || !orderly;
  if (for_good) last_loss_ = world_.now();
  for (const auto& [key, record] : machine.records.records) {
    const auto queue_and_id = split_job_key(key);
    if (record.tombstone || !queue_and_id) continue;
    const std::size_t serial = parse_unsigned(record.value.view()).value();
    Job& job = jobs_.at(serial);
    const auto kept = [this, serial, dead = queue_and_id->first == dead_letters](const Machine* parting) {
      return dead ? dead_letter_kept(serial, parting) : job_kept(serial, parting);
    };
    if (!orderly) {
      job.copy_lost = world_.now();
      world_.scheduler.after(word_in_flight, [this, serial, kept] {
        if (!jobs_[serial].finished && !kept(nullptr)) jobs_[serial].lost = true;
      });
    }
    if (job.finished || kept(&machine)) continue;
    job.lost = job.lost || for_good;
    if (job.acknowledged != Duration::max() && orderly && referee_.could_hand_over(machine, job.copy_lost))
      judge_.violate(
          fmt::format("queue: {} left in good order with the only job {}", machine.name(), serial));
  }
}

std::size_t QueueJudge::lost() const {
  return static_cast<std::size_t>(std::ranges::count_if(
      jobs_, [](const Job& job) { return job.lost && job.acknowledged != Duration::max(); }));
}

std::string QueueJudge::outstanding() const {
  const std::vector<Machine*> members = judge_.ring().members();
  for (std::size_t serial = 0; serial < jobs_.size(); ++serial) {
    const Job& job = jobs_[serial];
    if (job.acknowledged == Duration::max() || job.finished || job.lost) continue;
    const auto keeps = [&](const Machine* each) {
      return holds_in(*each, job.worked_on ? dead_letters : filling_queue, serial);
    };
    if (std::ranges::none_of(members, keeps))
      return fmt::format("queue: job {} is neither finished nor kept", serial);
  }
  return {};
}

}  // namespace chordd::sim
