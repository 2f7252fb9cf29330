#pragma once

#include <map>
#include <set>
#include <tuple>

#include "core/clock.hpp"
#include "core/record_backend.hpp"

namespace chordd {

/// For a peer without a state directory, and for the simulator. A commit under way is lost with it.
class MemoryDisk final : public RecordBackend {
 public:
  /// What outlasts it.
  struct Contents {
    std::map<std::string, Record> records;
    std::set<std::tuple<bool, Duration, std::string>> by_expiry;
    /// Commits fail while this is set.
    bool failing = false;
  };

  MemoryDisk(Clock& clock, Contents& contents, Duration sync_time);

  Duration now() const override { return clock_.now().time_since_epoch(); }
  Usage measure() const override;
  std::optional<Record> find(const std::string& key, bool with_value) const override;
  std::vector<Record> scan(const KeyRange& range, std::size_t most, bool live_only) const override;
  std::vector<Record> soonest(bool tombstones, std::size_t most) const override;
  void commit(std::vector<Change> changes, Callback<void> done) override;

 private:
  void apply();

  Clock& clock_;
  Contents& contents_;
  Duration sync_time_;
  std::vector<Change> changes_;
  Callback<void> done_;
  Timer timer_;
};

}  // namespace chordd
