#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "core/clock.hpp"
#include "core/log.hpp"
#include "core/lru_map.hpp"
#include "core/record_backend.hpp"
#include "storage/sqlite.hpp"

namespace chordd {

/// The records in SQLite. A thread of its own commits, so no sync blocks the peer, which reads beside it.
/// File and thread come with the first commit.
class SqliteDisk final : public RecordBackend {
 public:
  /// In SQLite's user_version.
  static constexpr int format_version = 1;
  /// Has the peer's thread run something.
  using Post = std::function<void(std::function<void()>)>;

  /// A damaged file is set aside and reported. One of a later format is refused and left untouched.
  static Result<std::unique_ptr<SqliteDisk>> open(const std::filesystem::path& path, const Log& log,
                                                  const Clock& clock, Post post);
  /// Finishes the commit under way, without calling back.
  ~SqliteDisk() override;

  Duration now() const override { return clock_.now().time_since_epoch() + offset_; }
  Usage measure() const override { return usage_; }
  std::optional<Record> find(const std::string& key, bool with_value) const override;
  std::vector<Record> scan(const KeyRange& range, std::size_t most, bool live_only) const override;
  std::vector<Record> soonest(bool tombstones, std::size_t most) const override;
  void commit(std::vector<Change> changes, Callback<void> done) override;
  std::optional<Error> trouble() const override { return trouble_; }
  std::optional<Error> write_obstacle() override;
  /// Empties the caches, so that they hold only what is in use. It gives up the writing thread too, unless
  /// something was committed since the last call.
  void rest();

 private:
  struct Reader {
    sqlite::Connection connection;
    sqlite::Statement find;
    sqlite::Statement scan;
    sqlite::Statement soonest;
  };

  struct Job {
    std::vector<Change> changes;
    Duration time{};
    Callback<void> done;
  };

  SqliteDisk(std::filesystem::path path, const Log& log, const Clock& clock, Post post);

  /// For writing too if that can be done, and else only for reading.
  int open_existing(int& version);
  int open_reader(int& version, bool read_only = false);
  int read_summary();
  std::vector<Record> rows(const sqlite::Statement& statement, bool with_value) const;
  void on_committed(int outcome, const Callback<void>& done);
  // On the writing thread.
  void keep_writing();
  void stop_writing();
  int open_writer();
  int write(const Job& job);

  std::filesystem::path path_;
  const Log& log_;
  const Clock& clock_;
  Post post_;
  Duration offset_{};
  Usage usage_;
  /// Empty while there is no file.
  std::optional<Reader> reader_;
  mutable std::optional<Error> trouble_;
  /// Set while the reader is one that allows no writer, with the reason.
  std::optional<Error> read_only_;
  /// The small records that were read last.
  mutable LruMap<std::string, Record> cache_;
  bool committing_ = false;
  bool used_ = false;

  sqlite::Connection writer_;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::optional<Job> job_;
  bool stopping_ = false;
  std::thread thread_;
};

}  // namespace chordd
