#include "sim/data_judge.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "peer/middleware.hpp"

namespace chordd::sim {
namespace {

using Outcome = Trial::Outcome;

constexpr std::size_t keys = 24;
constexpr const char* queue = "jobs";
constexpr const char* dead_letters = "jobs.dead";
constexpr std::uint32_t tries = 3;
constexpr Duration merging_time = 1min;

std::string key_of(std::size_t key) {
  return fmt::format("key{}", key);
}

const Record* record_on(const Machine& machine, const std::string& key) {
  const auto found = machine.records.records.find(key);
  return found == machine.records.records.end() ? nullptr : &found->second;
}

Version version_on(const Machine& machine, const std::string& key) {
  const Record* record = record_on(machine, key);
  return record != nullptr ? record->version : Version();
}

bool has_disk(const Machine& machine) {
  return machine.started() || !machine.retired;
}

}  // namespace

DataJudge::DataJudge(World& world, Judge& judge, std::uint64_t seed, bool with_jobs)
    : world_(world), judge_(judge), random_(seed) {
  world.started.connect([this, with_jobs](Machine& machine) {
    if (with_jobs) work(machine);
  });
  world.stopping.connect([this](Machine& machine) {
    wishes_.erase(&machine);
    if (machine.retired) on_retired(machine);
  });
}

/// A lone super peer that has lost the others must refuse, however calm it is.
void DataJudge::close(Trial& trial, const Party& from, std::string_view what,
                      const std::optional<Error>& error) {
  if (!error) return judge_.close(trial, Outcome::Succeeded, {});
  const bool refused = error->code == ErrorCode::Unreachable && judge_.ring().members().size() == 1;
  judge_.close(trial, from.gone() || refused ? Outcome::Void : Outcome::Failed,
               fmt::format("{} from {} failed: {}", what, from.machine->name(), error->message));
}

void DataJudge::check_copies(std::string_view what, std::size_t serial, unsigned copies,
                             const std::function<bool(const Machine&)>& holds) {
  const auto found = std::ranges::count_if(world_.machines(), holds);
  if (found < std::min(copies, 2U))
    judge_.violate(fmt::format("{} {} is acknowledged, but on {} disks", what, serial, found));
}

void DataJudge::write(Machine& from) {
  const std::size_t serial = judge_.open(writes);
  const Write& write = writes_.emplace_back(Write{random_.below(keys), random_.chance(0.25)});
  if (world_.network.partitioned()) last_partition_ = world_.now();
  const auto done = [this, serial, party = Party(from)](const auto& stored) {
    on_written(serial, party, stored);
  };
  Store& store = from.peer().middleware->store;
  write.erases ? store.erase(key_of(write.key), judge_.deadline(), done)
               : store.put(key_of(write.key), std::to_string(serial), {}, judge_.deadline(), done);
  world_.scheduler.after(judge_.deadline() + 1s,
                         [this, serial] { judge_.close(writes[serial], Outcome::Void, {}); });
}

void DataJudge::on_written(std::size_t serial, const Party& from, const Result<chord::Stored>& stored) {
  close(writes[serial], from, "store: a write", stored ? std::nullopt : std::optional(stored.error()));
  if (!stored) return;
  Write& write = writes_[serial];
  write.acknowledged = world_.now();
  if (world_.network.partitioned()) last_partition_ = world_.now();
  const std::string key = value_key(key_of(write.key));
  const auto holds = [&](const Machine& each) {
    const Record* record = record_on(each, key);
    return record != nullptr &&
           (write.erases ? record->dead : record->value.view() == std::to_string(serial));
  };
  const auto holder = std::ranges::find_if(world_.machines(), holds);
  const auto outranks = [&](const Machine& each) {
    return holder == world_.machines().end() || version_on(each, key) > version_on(*holder, key);
  };
  // Rings that have never met have ring times of their own.
  if (last_partition_ > writes[serial].start - merging_time &&
      std::ranges::any_of(world_.machines(), outranks))
    write.excused = true;
  if (holder == world_.machines().end() || write.erases) return;
  check_copies("store: write", serial, stored->copies,
               [&](const Machine& each) { return version_on(each, key) >= version_on(*holder, key); });
  // The answer may have been on its way for long.
  if (std::ranges::none_of(world_.machines(), [&](const Machine& each) {
        return has_disk(each) && version_on(each, key) >= version_on(*holder, key);
      }))
    write.excused = true;
}

void DataJudge::read(Machine& from) {
  read(from, random_.below(keys));
}

void DataJudge::read_all() {
  const std::vector<Machine*> active = world_.active();
  for (std::size_t key = 0; key < keys && !writes.empty() && !active.empty(); ++key)
    read(*random_.pick(active), key);
}

void DataJudge::read(Machine& from, std::size_t key) {
  const std::size_t serial = judge_.open(reads);
  from.peer().middleware->store.get(
      key_of(key), judge_.deadline(), [=, this, party = Party(from)](const Result<std::string>& value) {
        if (!value && value.error().code != ErrorCode::NotFound)
          return close(reads[serial], party, "store: a read", value.error());
        const auto written = value ? parse_unsigned(*value) : std::nullopt;
        if (value && (!written || *written >= writes_.size() || writes_[*written].key != key))
          judge_.violate(fmt::format("store: {} has a value that nobody wrote", key_of(key)));
        judge_.close(reads[serial],
                     may_be_current(key, written, reads[serial].start) ? Outcome::Succeeded : Outcome::Failed,
                     fmt::format("store: {} is {}, which an acknowledged write has replaced", key_of(key),
                                 value ? *value : "missing"));
      });
  world_.scheduler.after(judge_.deadline() + 1s,
                         [this, serial] { judge_.close(reads[serial], Outcome::Void, {}); });
}

/// Whether the write with this serial, or else any absence, may still stand.
bool DataJudge::may_be_current(std::size_t key, std::optional<std::size_t> serial, Duration at) const {
  Duration replaced_before = Duration::min();
  for (std::size_t i = 0; i < writes_.size(); ++i) {
    if (writes_[i].key == key && writes_[i].acknowledged < at && !writes_[i].excused)
      replaced_before = writes[i].start;
  }
  const auto stands = [&](const Write& each) {
    return each.key == key && each.acknowledged >= replaced_before;
  };
  if (serial) return *serial < writes_.size() && stands(writes_[*serial]);
  return replaced_before == Duration::min() ||
         std::ranges::any_of(writes_, [&](const Write& each) { return each.erases && stands(each); });
}

bool DataJudge::on_disk(const Machine& machine, std::string_view name, std::size_t serial) const {
  const KeyRange range = queue_keys(name);
  const auto& records = machine.records.records;
  return std::any_of(
      records.lower_bound(range.from), records.lower_bound(range.before),
      [text = std::to_string(serial)](const auto& entry) { return entry.second.value.view() == text; });
}

void DataJudge::push(Machine& from) {
  const std::size_t serial = judge_.open(jobs);
  jobs_.emplace_back().owner = judge_.ring().owner(queue_position(queue));
  from.peer().middleware->store.push(
      queue, {std::to_string(serial)}, tries, judge_.deadline(),
      [this, serial, party = Party(from)](const Result<chord::Stored>& stored) {
        close(jobs[serial], party, "queue: a push", stored ? std::nullopt : std::optional(stored.error()));
        Job& job = jobs_[serial];
        job.acknowledged = static_cast<bool>(stored);
        if (!stored || job.finished) return;
        const auto holds = [&](const Machine& each) {
          return on_disk(each, queue, serial) || on_disk(each, dead_letters, serial);
        };
        check_copies("queue: job", serial, stored->copies, holds);
      });
  world_.scheduler.after(judge_.deadline() + 1s,
                         [this, serial] { judge_.close(jobs[serial], Outcome::Void, {}); });
}

void DataJudge::work(Machine& machine) {
  wishes_[&machine] = machine.peer().middleware->queues.take(
      queue, 1, 24h, judge_.deadline(), [this, &machine](const auto& taken) {
        taken && !taken->empty() ? on_job(machine, taken->front()) : work(machine);
      });
}

void DataJudge::on_job(Machine& machine, const chord::Job& job) {
  const std::size_t serial = parse_unsigned(job.payload).value_or(jobs_.size());
  if (serial >= jobs_.size())
    return judge_.violate(fmt::format("queue: {} got a job that nobody pushed", machine.name()));
  if (jobs_[serial].handed_out++ > jobs_[serial].failed && judge_.calm_since(jobs[serial].start) &&
      jobs_[serial].owner == judge_.ring().owner(queue_position(queue)))
    judge_.violate(fmt::format("queue: job {} was handed out again without having failed", serial));
  const Duration takes = random_.between({}, random_.chance(0.05) ? 40s : 1s);
  world_.scheduler.after(
      takes, [this, serial, token = job.token, party = Party(machine), fails = random_.chance(0.1)] {
        if (party.machine->life() != party.life || !party.machine->started()) return;
        fails ? void(++jobs_[serial].failed) : void(jobs_[serial].finished = true);
        party.machine->peer().middleware->queues.settle({token},
                                                        fails ? wire::Settle::FAILED : wire::Settle::FINISHED,
                                                        judge_.deadline(), [](const auto&) {});
        work(*party.machine);
      });
}

void DataJudge::on_retired(const Machine& machine) {
  for (const auto& [each_key, each] : machine.records.records) {
    const std::string& key = each_key;
    const Record& record = each;
    const bool is_job = split_job_key(key).has_value();
    const auto keeps = [&](const Machine& other) {
      return &other != &machine && has_disk(other) &&
             version_on(other, key) >= (is_job ? Version{1} : record.version);
    };
    if (std::ranges::any_of(world_.machines(), keeps)) continue;
    if (is_job && !record.dead) {
      Job& job = jobs_.at(parse_unsigned(record.value.view()).value());
      lost_with_disks += job.acknowledged && !job.finished ? 1 : 0;
      job.excused = true;
    }
    bool counted = is_job;
    for (Write& write : writes_) {
      if (is_job || value_key(key_of(write.key)) != key || std::exchange(write.excused, true)) continue;
      if (write.acknowledged != Duration::max() && !std::exchange(counted, true)) ++lost_with_disks;
    }
  }
}

std::string DataJudge::outstanding() const {
  const std::vector<Machine*> members = judge_.ring().members();
  const std::vector<Machine*> active = world_.active();
  for (std::size_t number = 0; number < keys && !members.empty() && !writes.empty(); ++number) {
    const std::string key = value_key(key_of(number));
    Version latest;
    for (const Machine* each : active) latest = std::max(latest, version_on(*each, key));
    const Machine* replica = judge_.ring().owner(position_of(key));
    for (std::size_t i = 0; i <= Repair::most_replicas; ++i) {
      if (version_on(*replica, key) != latest)
        return fmt::format("store: the replica {} lacks {}", replica->name(), key_of(number));
      replica = judge_.ring().owner(replica->peer().overlay.self.ring_id() + 1);
    }
  }
  for (std::size_t serial = 0; serial < jobs_.size(); ++serial) {
    const Job& job = jobs_[serial];
    const auto buried = [&](const Machine* each) {
      // A super peer that is left alone must hand nothing out, so there the job need only be kept.
      return on_disk(*each, dead_letters, serial) ||
             (members.size() == 1 && each == members[0] && each->peer().middleware->replication.obstacle() &&
              on_disk(*each, queue, serial));
    };
    if (job.acknowledged && !job.finished && !job.excused && std::ranges::none_of(active, buried))
      return fmt::format("queue: job {} is neither finished nor a dead letter", serial);
  }
  return {};
}

}  // namespace chordd::sim
