#pragma once

#include <map>
#include <vector>

#include "core/deferred.hpp"
#include "core/environment.hpp"
#include "core/signal.hpp"
#include "overlay/self.hpp"

namespace chordd {

/// This peer's records. It lets the later version stand, keeps to the quota, commits in groups, and sweeps
/// away what has expired.
class LocalStore {
 public:
  LocalStore(Environment& env, const Self& self);

  bool empty() const { return usage_.live + usage_.tombstones == 0; }
  /// For live records. An eighth of the quota is kept for tombstones.
  std::uint64_t room() const;
  std::uint64_t used() const { return usage_.live + usage_.tombstones; }
  /// The latest version, committed or not; zero if there is none.
  Version version(const std::string& key) const;
  bool is_tombstone(const std::string& key) const { return latest(key).value_or(Record()).tombstone; }
  /// By how much the live records would grow.
  std::uint64_t growth(const std::vector<Record>& records) const;
  Error full() const;
  /// Why the last commit that failed did so.
  const Error& last_failure() const { return last_failure_; }
  /// Why a write was refused within the last minutes, unless the cause has passed.
  std::optional<Error> recent_refusal() const;
  /// A write has not been tried, for want of room.
  Error refuse_as_full();

  /// Takes all that are later and that fit. `done` runs once they are on the disk, and fails if any did not
  /// fit.
  void write(const std::vector<Record>& records, Callback<void> done);
  /// Writes a value of this peer's own, whatever the quota, with the next commit.
  void keep(const std::string& key, Payload value);
  /// Forgets records, unless they have changed since they were read.
  void drop(const std::vector<Record>& heads);

  /// A record is on the disk, or with `true` has gone from it, and nothing later is on its way.
  Signal<const Record&, bool> changed;
  /// What was written lately has not reached the disk.
  Signal<> failed;

 private:
  struct Batch {
    std::map<std::string, RecordBackend::Change> changes;
    std::vector<Callback<void>> waiters;
  };

  std::optional<Record> latest(const std::string& key) const;
  void stage(const std::optional<Record>& old, RecordBackend::Change change);
  void commit();
  void begin_commit();
  void on_committed(const Result<void>& result);
  void sweep();

  Environment& env_;
  const Self& self_;
  /// With all that is staged, and without.
  RecordBackend::Usage usage_;
  RecordBackend::Usage committed_usage_;
  Batch staged_;
  std::optional<Batch> committing_;
  bool failing_ = false;
  Error last_failure_;
  /// When a write was last refused for the quota, and the room that there was.
  TimePoint full_at_ = TimePoint::min();
  std::uint64_t room_when_full_ = 0;
  Deferred deferred_;
  Timer commit_timer_;
  Timer sweep_timer_;
  Timer retry_timer_;
};

}  // namespace chordd
