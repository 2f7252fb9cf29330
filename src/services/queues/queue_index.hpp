#pragma once

#include <map>
#include <memory>
#include <set>
#include <tuple>

#include "services/records/job_records.hpp"

namespace chordd {

/// The jobs of one queue, without their payloads: which are ready and in what order, which are leased until
/// when, and which are delayed.
class QueueIndex {
 public:
  struct Job {
    /// Of its record.
    Version version;
    std::uint32_t tries = 0;
    std::uint32_t most_tries = 0;
    std::uint32_t spared = 0;
    std::int32_t priority = 0;
    /// `never` unless it is leased.
    TimePoint leased_until = never;
    /// `never` unless it is delayed.
    TimePoint delayed_until = never;
    /// The one that it was last leased to, if that is a worker.
    std::uint64_t worker = 0;
    /// Zero unless it belongs to a batch.
    std::uint64_t batch = 0;
    std::uint64_t number = 0;
    std::uint32_t digest = 0;
    /// This try is over, so a late renewal does not count.
    bool given_back = false;
    bool has_failed = false;
    /// Set while it is on its way to the dead letters.
    std::shared_ptr<const job::Failure> fatal_failure;

    bool exhausted() const { return most_tries != 0 && tries >= most_tries; }
    bool has_one_try_left() const { return most_tries != 0 && tries + 1 >= most_tries; }
  };

  /// A ready job's place in the queue.
  struct Place {
    std::int64_t negated_priority = 0;
    Version id;

    auto operator<=>(const Place&) const = default;
  };

  struct Batch {
    /// The jobs by their numbers. A number may have been submitted to two owners.
    std::set<std::pair<std::uint64_t, Version>> jobs;
    std::uint64_t outputs = 0;
    std::uint64_t output_bytes = 0;
  };

  using Deadlines = std::set<std::pair<TimePoint, Version>>;

  const Job* find(const Version& id) const;
  const Job* find(std::uint64_t batch, std::uint64_t number) const;
  void set(const Version& id, Job job);
  void erase(const Version& id);
  /// Follows a record that may be later than what is known.
  void follow(const Version& id, const Record& record, TimePoint now, std::uint64_t ring_time);
  /// Makes the jobs ready whose delay is over.
  void end_delays(TimePoint now);
  void note_output(std::uint64_t batch, std::size_t bytes);

  /// In the order in which they were pushed.
  const std::map<Version, Job>& all() const { return jobs_; }
  const std::set<Place>& ready() const { return ready_; }
  const Deadlines& leases() const { return leases_; }
  const Deadlines& delays() const { return delays_; }
  /// Empty if it has no job here.
  const Batch& batch(std::uint64_t batch) const;

 private:
  void unlist(const Version& id, const Job& job);

  /// Invariant: each is in exactly one of the next three.
  std::map<Version, Job> jobs_;
  std::set<Place> ready_;
  Deadlines leases_;
  Deadlines delays_;
  std::map<std::uint64_t, Batch> batches_;
};

}  // namespace chordd
