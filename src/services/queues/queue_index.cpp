#include "services/queues/queue_index.hpp"

#include "core/limits.hpp"

namespace chordd {

const QueueIndex::Job* QueueIndex::find(const Version& id) const {
  const auto found = jobs_.find(id);
  return found == jobs_.end() ? nullptr : &found->second;
}

const QueueIndex::Job* QueueIndex::find(std::uint64_t batch, std::uint64_t number) const {
  const auto& jobs = this->batch(batch).jobs;
  const auto found = jobs.lower_bound({number, Version()});
  return found == jobs.end() || found->first != number ? nullptr : find(found->second);
}

const QueueIndex::Batch& QueueIndex::batch(std::uint64_t batch) const {
  static const Batch none;
  const auto found = batches_.find(batch);
  return found == batches_.end() ? none : found->second;
}

void QueueIndex::set(const Version& id, Job job) {
  const auto [entry, is_new] = jobs_.try_emplace(id);
  if (!is_new && (entry->second.batch != job.batch || entry->second.number != job.number)) {
    erase(id);
    return set(id, std::move(job));
  }
  if (!is_new) unlist(id, entry->second);
  if (is_new && job.batch != 0) batches_[job.batch].jobs.emplace(job.number, id);
  if (job.leased_until != never) {
    job.delayed_until = never;
    leases_.emplace(job.leased_until, id);
  } else if (job.delayed_until != never) {
    delays_.emplace(job.delayed_until, id);
  } else {
    ready_.insert({-std::int64_t{job.priority}, id});
  }
  entry->second = std::move(job);
}

void QueueIndex::unlist(const Version& id, const Job& job) {
  if (job.leased_until != never) {
    leases_.erase({job.leased_until, id});
  } else if (job.delayed_until != never) {
    delays_.erase({job.delayed_until, id});
  } else {
    ready_.erase({-std::int64_t{job.priority}, id});
  }
}

void QueueIndex::erase(const Version& id) {
  const auto old = jobs_.extract(id);
  if (!old) return;
  unlist(old.key(), old.mapped());
  const auto batch = batches_.find(old.mapped().batch);
  if (batch == batches_.end()) return;
  batch->second.jobs.erase({old.mapped().number, old.key()});
  if (batch->second.jobs.empty()) batches_.erase(batch);
}

void QueueIndex::follow(const Version& id, const Record& record, TimePoint now, std::uint64_t ring_time) {
  if (const Job* known = find(id); known != nullptr && known->version >= record.version) return;
  if (record.tombstone) return erase(id);
  const auto note = note_in<wire::JobNote>(record.note);
  Job job{.version = record.version,
          .tries = note.tries(),
          .most_tries = note.most_tries(),
          .spared = note.spared(),
          .priority = note.priority(),
          .batch = note.batch(),
          .number = note.number(),
          .digest = note.digest(),
          .has_failed = note.failed()};
  if (note.lease_ms() != 0) job.leased_until = now + std::chrono::milliseconds(note.lease_ms());
  if (note.not_before() > ring_time) {
    const auto longest = static_cast<std::uint64_t>(limits::max_life.count());
    job.delayed_until = now + Duration(std::min(note.not_before() - ring_time, longest));
  }
  set(id, std::move(job));
}

void QueueIndex::end_delays(TimePoint now) {
  while (!delays_.empty() && delays_.begin()->first <= now) {
    const Version id = delays_.begin()->second;
    Job job = jobs_.at(id);
    job.delayed_until = never;
    set(id, std::move(job));
  }
}

void QueueIndex::note_output(std::uint64_t batch, std::size_t bytes) {
  const auto found = batches_.find(batch);
  if (found == batches_.end()) return;
  ++found->second.outputs;
  found->second.output_bytes += bytes;
}

}  // namespace chordd
