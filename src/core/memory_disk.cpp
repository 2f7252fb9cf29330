#include "core/memory_disk.hpp"

#include <utility>

namespace chordd {
namespace {

Record without_value(Record record) {
  record.value = {};
  return record;
}

}  // namespace

MemoryDisk::MemoryDisk(Clock& clock, Contents& contents, Duration sync_time)
    : clock_(clock), contents_(contents), sync_time_(sync_time), timer_(clock, [this] { apply(); }) {}

RecordBackend::Usage MemoryDisk::measure() const {
  Usage usage;
  for (const auto& [key, record] : contents_.records) usage.of(record) += record.weight();
  return usage;
}

std::optional<Record> MemoryDisk::find(const std::string& key, bool with_value) const {
  const auto found = contents_.records.find(key);
  if (found == contents_.records.end()) return std::nullopt;
  return with_value ? found->second : without_value(found->second);
}

std::vector<Record> MemoryDisk::scan(const KeyRange& range, std::size_t most, bool live_only) const {
  std::vector<Record> found;
  for (auto each = contents_.records.lower_bound(range.from);
       each != contents_.records.end() && each->first < range.before && found.size() < most; ++each) {
    if (!live_only || !each->second.tombstone) found.push_back(without_value(each->second));
  }
  return found;
}

std::vector<Record> MemoryDisk::soonest(bool tombstones, std::size_t most) const {
  std::vector<Record> found;
  for (auto each = contents_.by_expiry.lower_bound({tombstones, Duration::min(), {}});
       each != contents_.by_expiry.end() && std::get<bool>(*each) == tombstones && found.size() < most;
       ++each) {
    found.push_back(without_value(contents_.records.at(std::get<std::string>(*each))));
  }
  return found;
}

void MemoryDisk::commit(std::vector<Change> changes, Callback<void> done) {
  changes_ = std::move(changes);
  done_ = std::move(done);
  timer_.after(sync_time_);
}

void MemoryDisk::apply() {
  const auto done = std::exchange(done_, nullptr);
  if (contents_.failing) return done(Error{ErrorCode::Failed, "cannot write to the disk"});
  for (const auto& [record, erase] : std::exchange(changes_, {})) {
    if (const auto old = contents_.records.extract(record.key))
      contents_.by_expiry.erase({old.mapped().tombstone, old.mapped().expires, record.key});
    if (erase) continue;
    contents_.records.emplace(record.key, record);
    if (record.expires != Record::forever)
      contents_.by_expiry.emplace(record.tombstone, record.expires, record.key);
  }
  done({});
}

}  // namespace chordd
