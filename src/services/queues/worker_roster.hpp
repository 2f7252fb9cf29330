#pragma once

#include <map>
#include <vector>

#include "core/lru_map.hpp"
#include "core/record_backend.hpp"
#include "proto/queue.pb.h"

namespace chordd {

namespace wire = chord::wire;

/// The workers of one queue, as its owner has heard of them, and which of them is to have which job. It
/// exists so that a broken worker does not use up the tries of good jobs. It lives in memory only, and fills
/// again at a new owner as the workers renew their leases.
class WorkerRoster {
 public:
  struct Headcount {
    unsigned workers = 0;
    unsigned slots = 0;
  };

  /// The worker counts as present until then.
  void hear(const wire::Worker& worker, TimePoint until);
  /// Drops those that have not been heard for long.
  void forget_absent(TimePoint now);
  void note_handed_out(std::uint64_t worker, TimePoint now);
  void note_failure(const Version& job, std::uint64_t worker, TimePoint now);
  void forget_job(const Version& job) { failures_.erase(job.time ^ job.nonce); }

  bool empty() const { return workers_.empty(); }
  Headcount headcount(TimePoint now) const;
  /// Empty if it is not known.
  std::string name_of(std::uint64_t worker) const;
  /// How many jobs it may have now. One that fails all gets one now and then, while a sounder one is there.
  std::size_t allowance(std::uint64_t worker, TimePoint now) const;
  /// For a job that has failed before: whether no other worker has a better claim to it.
  bool may_retry(std::uint64_t worker, const Version& job, TimePoint now);

 private:
  struct Member {
    wire::Worker said;
    TimePoint present_until;
    TimePoint last_handed_out = TimePoint::min();
  };

  struct Failures {
    /// The latest of those that have failed it.
    std::vector<std::uint64_t> workers;
    TimePoint last = TimePoint::min();
  };

  static constexpr std::size_t failed_jobs_remembered = 4096;

  std::map<std::uint64_t, Member> workers_;
  LruMap<std::uint64_t, Failures> failures_{failed_jobs_remembered};
};

}  // namespace chordd
