#pragma once

#include <map>
#include <set>

#include "core/record_backend.hpp"
#include "proto/queue.pb.h"

namespace chordd {

namespace wire = chord::wire;

/// The jobs of one queue, without their payloads: which are ready, oldest first, and which are leased until
/// when.
class QueueIndex {
 public:
  struct Job {
    /// Of its record.
    Version version;
    std::uint32_t tries = 0;
    std::uint32_t most_tries = 0;
    /// `never` while it is ready.
    TimePoint leased_until = never;
    /// This try is over, so a late renewal does not count.
    bool given_back = false;

    bool exhausted() const { return most_tries != 0 && tries >= most_tries; }
  };

  const Job* find(const Version& id) const;
  void set(const Version& id, const Job& job);
  void erase(const Version& id);
  /// Follows a record that may be later than what is known.
  void follow(const Version& id, const Record& record, TimePoint now);

  const std::set<Version>& ready() const { return ready_; }
  /// By when they end.
  const std::set<std::pair<TimePoint, Version>>& leases() const { return leases_; }

 private:
  std::map<Version, Job> jobs_;
  std::set<Version> ready_;
  std::set<std::pair<TimePoint, Version>> leases_;
};

}  // namespace chordd
