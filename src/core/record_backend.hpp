#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "core/payload.hpp"
#include "core/result.hpp"
#include "core/time.hpp"

namespace chordd {

/// Of two records with one key, the one with the higher version stands.
struct Version {
  std::uint64_t time = 0;
  /// Tells apart the writes of one instant.
  std::uint64_t nonce = 0;

  auto operator<=>(const Version&) const = default;
};

/// A value or a job, or the memory of one that is gone.
struct Record {
  static constexpr Duration forever = Duration::max();

  /// What it counts for against the quota.
  std::uint64_t weight() const { return 2 * key.size() + note.size() + size + 64; }

  std::string key;
  Version version;
  bool tombstone = false;
  /// By the disk's own clock. For a tombstone: when the record was deleted or expired.
  Duration expires = forever;
  /// A few bytes that are read without the value.
  std::string note;
  std::size_t size = 0;
  /// Left empty where only the rest was asked for.
  Payload value;
};

/// The keys from one up to, but not including, another.
struct KeyRange {
  std::string from;
  std::string before;
};

/// The records that a peer holds for the ring. Reads see only what has been committed.
class RecordBackend {
 public:
  struct Change {
    Record record;
    bool erase = false;
  };

  struct Usage {
    std::uint64_t& of(const Record& record) { return record.tombstone ? tombstones : live; }

    std::uint64_t live = 0;
    std::uint64_t tombstones = 0;
  };

  virtual ~RecordBackend() = default;

  /// Runs on while the peer is stopped, and never goes back. It means nothing on another machine.
  virtual Duration now() const = 0;
  virtual Usage measure() const = 0;
  virtual std::optional<Record> find(const std::string& key, bool with_value) const = 0;
  /// In the order of their keys, without values.
  virtual std::vector<Record> scan(const KeyRange& range, std::size_t most, bool live_only) const = 0;
  /// The live records, or the tombstones, that expire first, without values.
  virtual std::vector<Record> soonest(bool tombstones, std::size_t most) const = 0;
  /// All or nothing, one commit at a time. `done` runs once it would outlast a power cut, and never from
  /// inside the call.
  virtual void commit(std::vector<Change> changes, Callback<void> done) = 0;
  /// Set once a read has failed, since its result then looked like an absence.
  virtual std::optional<Error> trouble() const { return std::nullopt; }
  /// Why a commit would fail, if that is known beforehand. Asking may find that it has passed.
  virtual std::optional<Error> write_obstacle() { return std::nullopt; }
};

}  // namespace chordd
