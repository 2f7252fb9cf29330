#include "storage/sqlite_disk.hpp"

#include <new>

#include "core/text.hpp"

namespace chordd {
namespace {

namespace fs = std::filesystem;
using sqlite::Statement;

/// The value comes last, so that reading the rest never touches its pages. `clock` holds the disk's time at
/// the last commit. Times are microseconds; a version's two numbers are stored as the signed ones of the same
/// bits.
constexpr const char* schema =
    "CREATE TABLE records (key BLOB PRIMARY KEY NOT NULL, time INTEGER NOT NULL, nonce INTEGER NOT NULL,"
    " dead INTEGER NOT NULL, expires INTEGER, note BLOB NOT NULL, value BLOB NOT NULL);"
    "CREATE INDEX expiring ON records (dead, expires) WHERE expires IS NOT NULL;"
    "CREATE TABLE clock (time INTEGER NOT NULL); INSERT INTO clock VALUES (0);";

/// The system caches the file too, so SQLite keeps 256 KiB of it. A commit may hold 500 pages besides.
constexpr const char* small_cache = "PRAGMA cache_size = -256; PRAGMA cache_spill = 500";

constexpr std::size_t records_cached = 1024;
constexpr std::size_t largest_cached = 2048;

Statement prepare_select(const sqlite::Connection& connection, std::string_view rest) {
  return sqlite::prepare(
      connection, fmt::format("SELECT key, time, nonce, dead, expires, note, length(value){}", rest).c_str());
}

/// Some 9,000 years either way, so that no sum of times can overflow.
bool is_time(std::int64_t microseconds) {
  constexpr std::int64_t furthest = std::int64_t{1} << 58U;
  return microseconds > -furthest && microseconds < furthest;
}

int run(const Statement& statement) {
  const int outcome = sqlite3_step(statement.get());
  sqlite3_reset(statement.get());
  return outcome == SQLITE_DONE ? SQLITE_OK : outcome;
}

}  // namespace

SqliteDisk::SqliteDisk(fs::path path, const Log& log, const Clock& clock, Post post)
    : path_(std::move(path)), log_(log), clock_(clock), post_(std::move(post)), cache_(records_cached) {
  // The calendar measures only the time for which the peer was stopped.
  const auto calendar =
      std::chrono::duration_cast<Duration>(std::chrono::system_clock::now().time_since_epoch());
  offset_ = calendar - clock.now().time_since_epoch();
}

Result<std::unique_ptr<SqliteDisk>> SqliteDisk::open(const fs::path& path, const Log& log, const Clock& clock,
                                                     Post post) {
  std::unique_ptr<SqliteDisk> disk(new SqliteDisk(path, log, clock, std::move(post)));
  if (sqlite::is_absent(path)) return disk;
  int version = 0;
  int outcome = sqlite::known_damaged(path) ? SQLITE_CORRUPT : disk->open_existing(version);
  if (outcome == SQLITE_OK && disk->reader_) outcome = disk->read_summary();
  if (sqlite::means_damage(outcome)) {
    disk->reader_.reset();
    disk->usage_ = {};
    disk->read_only_.reset();
    if (const fs::path aside = sqlite::set_aside(path); !aside.empty()) {
      log.warning("{} was damaged ({}) and is kept as {}; its records come back from the other replicas",
                  quote(path.string()), sqlite3_errstr(outcome), quote(aside.filename().string()));
      return disk;
    }
  }
  if (const auto usable = sqlite::judge(path, outcome, version, format_version); !usable)
    return usable.error();
  if (disk->read_only_) log.error("{}; writes are refused until it works again", disk->read_only_->message);
  return disk;
}

/// SQLite would open a file that it may not write as read-only, for good and without a word.
int SqliteDisk::open_existing(int& version) {
  read_only_ = sqlite::forbidden(path_);
  if (!read_only_) {
    const bool was_read_only = reader_.has_value();
    int outcome = open_reader(version);
    if (outcome == SQLITE_OK && was_read_only) {
      // Closing the connection without locks has cancelled all of this process's locks on the file.
      reader_.reset();
      outcome = open_reader(version);
    }
    if (outcome == SQLITE_OK || sqlite::means_damage(outcome)) return outcome;
    read_only_ = make_error(ErrorCode::Failed, "cannot write to its disk: {}; it may be full",
                            sqlite3_errstr(outcome));
  }
  return reader_ ? SQLITE_OK : open_reader(version, true);
}

std::optional<Error> SqliteDisk::write_obstacle() {
  if (!read_only_) return std::nullopt;
  const Error before = *read_only_;
  const bool had_reader = reader_.has_value();
  int version = 0;
  if (open_existing(version) != SQLITE_OK && !read_only_) read_only_ = before;
  // Without a reader it would pass for empty.
  if (had_reader && !reader_) trouble_ = read_only_;
  return read_only_;
}

int SqliteDisk::open_reader(int& version, bool read_only) {
  Reader reader;
  if (const int opened =
          (read_only ? sqlite::open_for_reading : sqlite::open)(path_, reader.connection, version);
      opened != SQLITE_OK)
    return opened;
  if (version == 0 || version > format_version) return SQLITE_OK;
  if (const int set = sqlite::execute(reader.connection, small_cache); set != SQLITE_OK) return set;
  reader.find =
      prepare_select(reader.connection, ", CASE WHEN ?2 THEN value END FROM records WHERE key = ?1");
  reader.scan = prepare_select(reader.connection,
                               " FROM records WHERE key >= ? AND key < ? AND dead <= ? ORDER BY key LIMIT ?");
  reader.soonest = prepare_select(
      reader.connection, " FROM records WHERE expires IS NOT NULL AND dead = ? ORDER BY expires LIMIT ?");
  if (!reader.find || !reader.scan || !reader.soonest) return sqlite3_errcode(reader.connection.get());
  if (!read_only) sqlite3_db_config(reader.connection.get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0, nullptr);
  // Not by assignment, which would close the old connection before its statements.
  reader_.reset();
  reader_ = std::move(reader);
  return SQLITE_OK;
}

int SqliteDisk::read_summary() {
  // Not by GROUP BY, which would read and sort every value.
  const std::string weight =
      fmt::format("sum(2 * length(key) + length(note) + length(value) + {})", Record().weight());
  const Statement sums =
      sqlite::prepare(reader_->connection, fmt::format("SELECT {0} FILTER (WHERE NOT dead), {0} FILTER "
                                                       "(WHERE dead), (SELECT time FROM clock) FROM records",
                                                       weight)
                                               .c_str());
  if (!sums || sqlite3_step(sums.get()) != SQLITE_ROW) return sqlite3_errcode(reader_->connection.get());
  usage_ = {static_cast<std::uint64_t>(sqlite3_column_int64(sums.get(), 0)),
            static_cast<std::uint64_t>(sqlite3_column_int64(sums.get(), 1))};
  if (!is_time(sqlite3_column_int64(sums.get(), 2))) return SQLITE_CORRUPT;
  offset_ += std::max(Duration(sqlite3_column_int64(sums.get(), 2)) - now(), Duration::zero());
  return SQLITE_OK;
}

std::vector<Record> SqliteDisk::rows(const Statement& statement, bool with_value) const {
  sqlite3_stmt* raw = statement.get();
  std::vector<Record> records;
  int outcome = SQLITE_OK;
  while ((outcome = sqlite3_step(raw)) == SQLITE_ROW) {
    const auto number = [&](int index) {
      return static_cast<std::uint64_t>(sqlite3_column_int64(raw, index));
    };
    if (!is_time(sqlite3_column_int64(raw, 4))) {
      outcome = SQLITE_CORRUPT;
      break;
    }
    records.push_back({sqlite::column(statement, 0),
                       {number(1), number(2)},
                       number(3) != 0,
                       sqlite3_column_type(raw, 4) == SQLITE_NULL ? Record::forever
                                                                  : Duration(sqlite3_column_int64(raw, 4)),
                       sqlite::column(statement, 5),
                       number(6),
                       with_value ? Payload(sqlite::column(statement, 7)) : Payload()});
  }
  sqlite3_reset(raw);
  // SQLite does not allocate with `new`, whose handler frees memory or ends the program.
  if (const std::new_handler handler = std::get_new_handler();
      outcome == SQLITE_NOMEM && handler != nullptr) {
    handler();
    return rows(statement, with_value);
  }
  if (outcome != SQLITE_DONE && !trouble_) {
    if (sqlite::means_damage(outcome)) sqlite::mark_damaged(path_);
    trouble_ = make_error(ErrorCode::Failed, "a replica cannot read its disk: {}", sqlite3_errstr(outcome));
    log_.error("cannot read {}: {}; its records are refused until the daemon is restarted",
               quote(path_.string()), sqlite3_errstr(outcome));
  }
  return records;
}

std::optional<Record> SqliteDisk::find(const std::string& key, bool with_value) const {
  if (!reader_) return std::nullopt;
  if (with_value && cache_.find(key) != nullptr) return cache_.obtain(key);
  sqlite::bind(reader_->find, 1, key);
  sqlite3_bind_int(reader_->find.get(), 2, with_value ? 1 : 0);
  std::vector<Record> found = rows(reader_->find, with_value);
  if (found.empty()) return std::nullopt;
  // What is read during a commit may be about to be replaced.
  if (with_value && !committing_ && found.front().weight() <= largest_cached)
    cache_.obtain(key) = found.front();
  return std::move(found.front());
}

std::vector<Record> SqliteDisk::scan(const KeyRange& range, std::size_t most, bool live_only) const {
  if (!reader_) return {};
  sqlite::bind(reader_->scan, 1, range.from);
  sqlite::bind(reader_->scan, 2, range.before);
  sqlite3_bind_int(reader_->scan.get(), 3, live_only ? 0 : 1);
  sqlite3_bind_int(reader_->scan.get(), 4, static_cast<int>(most));
  return rows(reader_->scan, false);
}

std::vector<Record> SqliteDisk::soonest(bool tombstones, std::size_t most) const {
  if (!reader_) return {};
  sqlite3_bind_int(reader_->soonest.get(), 1, tombstones ? 1 : 0);
  sqlite3_bind_int(reader_->soonest.get(), 2, static_cast<int>(most));
  return rows(reader_->soonest, false);
}

void SqliteDisk::commit(std::vector<Change> changes, Callback<void> done) {
  if (const auto obstacle = write_obstacle()) return post_([done, obstacle] { done(*obstacle); });
  try {
    if (!thread_.joinable()) thread_ = std::thread(&SqliteDisk::keep_writing, this);
  } catch (const std::system_error&) {
    return post_([done] { done(Error{ErrorCode::Failed, "cannot start a thread to write to its disk"}); });
  }
  committing_ = used_ = true;
  for (const Change& change : changes) cache_.erase(change.record.key);
  const std::lock_guard lock(mutex_);
  job_ = {std::move(changes), now(), std::move(done)};
  wake_.notify_one();
}

void SqliteDisk::on_committed(int outcome, const Callback<void>& done) {
  committing_ = false;
  int version = 0;
  if (outcome == SQLITE_OK && !reader_) outcome = open_reader(version);
  if (outcome == SQLITE_OK) return done({});
  if (outcome == SQLITE_CORRUPT) sqlite::mark_damaged(path_);
  done(make_error(ErrorCode::Failed, "cannot write to its disk: {}", sqlite3_errstr(outcome)));
}

void SqliteDisk::keep_writing() {
  std::unique_lock lock(mutex_);
  for (;;) {
    wake_.wait(lock, [this] { return stopping_ || job_; });
    if (!job_) return;
    Job job = *std::exchange(job_, std::nullopt);
    lock.unlock();
    post_([this, outcome = write(job), done = job.done] { on_committed(outcome, done); });
    lock.lock();
  }
}

int SqliteDisk::open_writer() {
  int version = 0;
  int outcome = sqlite::open(path_, writer_, version);
  if (outcome == SQLITE_OK && sqlite3_db_readonly(writer_.get(), "main") == 1) outcome = SQLITE_READONLY;
  if (outcome == SQLITE_OK)
    outcome = sqlite::execute(
        writer_, "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 4194304");
  if (outcome == SQLITE_OK) outcome = sqlite::execute(writer_, small_cache);
  if (outcome == SQLITE_OK && version == 0)
    outcome = sqlite::execute(
        writer_, fmt::format("BEGIN; {} PRAGMA user_version = {}; COMMIT", schema, format_version));
  if (outcome == SQLITE_OK) sqlite3_db_config(writer_.get(), SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 0, nullptr);
  if (outcome != SQLITE_OK) sqlite::abandon(path_, writer_);
  return outcome;
}

int SqliteDisk::write(const Job& job) {
  if (const int opened = writer_ ? SQLITE_OK : open_writer(); opened != SQLITE_OK) return opened;
  int outcome =
      sqlite::execute(writer_, fmt::format("BEGIN IMMEDIATE; UPDATE clock SET time = {}", job.time.count()));
  const Statement insert = sqlite::prepare(writer_, "REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?, ?)");
  const Statement remove = sqlite::prepare(writer_, "DELETE FROM records WHERE key = ?");
  for (const auto& [record, erase] : job.changes) {
    if (outcome != SQLITE_OK) break;
    sqlite::bind(erase ? remove : insert, 1, record.key);
    sqlite3_bind_int64(insert.get(), 2, static_cast<std::int64_t>(record.version.time));
    sqlite3_bind_int64(insert.get(), 3, static_cast<std::int64_t>(record.version.nonce));
    sqlite3_bind_int(insert.get(), 4, record.tombstone ? 1 : 0);
    if (record.expires == Record::forever) {
      sqlite3_bind_null(insert.get(), 5);
    } else {
      sqlite3_bind_int64(insert.get(), 5, record.expires.count());
    }
    sqlite::bind(insert, 6, record.note);
    sqlite::bind(insert, 7, record.value.view());
    outcome = run(erase ? remove : insert);
  }
  if (outcome == SQLITE_OK) outcome = sqlite::execute(writer_, "COMMIT");
  if (outcome != SQLITE_OK) sqlite::execute(writer_, "ROLLBACK");
  return outcome;
}

void SqliteDisk::rest() {
  cache_ = LruMap<std::string, Record>(records_cached);
  if (reader_) sqlite3_db_release_memory(reader_->connection.get());
  const bool used = std::exchange(used_, false);
  // Between commits the writing thread does not touch its connection.
  if (committing_) return;
  if (writer_) sqlite3_db_release_memory(writer_.get());
  if (used) return;
  stop_writing();
  writer_.reset();
}

SqliteDisk::~SqliteDisk() {
  stop_writing();
}

void SqliteDisk::stop_writing() {
  if (!thread_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_one();
  thread_.join();
  stopping_ = false;
}

}  // namespace chordd
