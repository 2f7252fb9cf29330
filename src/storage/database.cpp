#include "storage/database.hpp"

#include <sqlite3.h>

#include "core/text.hpp"

namespace chordd {
namespace {

namespace fs = std::filesystem;
using Statement = std::unique_ptr<sqlite3_stmt, decltype(&sqlite3_finalize)>;

constexpr auto retry_pause = 5s;

/// A statement that could not be prepared is null, and stepping it fails.
Statement prepare(sqlite3* database, const char* sql) {
  sqlite3_stmt* statement = nullptr;
  sqlite3_prepare_v2(database, sql, -1, &statement, nullptr);
  return {statement, sqlite3_finalize};
}

int execute(sqlite3* database, const std::string& sql) {
  return sqlite3_exec(database, sql.c_str(), nullptr, nullptr, nullptr);
}

std::string column(const Statement& statement, int index) {
  const auto* bytes = static_cast<const char*>(sqlite3_column_blob(statement.get(), index));
  const auto size = static_cast<std::size_t>(sqlite3_column_bytes(statement.get(), index));
  return size == 0 ? std::string() : std::string(bytes, size);
}

fs::path free_name_for_damaged(const fs::path& path) {
  fs::path aside = path.string() + ".damaged";
  std::error_code error;
  for (int number = 2; fs::exists(aside, error); ++number)
    aside = fmt::format("{}.damaged{}", path.string(), number);
  return aside;
}

}  // namespace

void Database::Close::operator()(sqlite3* database) const {
  sqlite3_close(database);
}

Result<std::unique_ptr<Database>> Database::open(const fs::path& path, const Log& log,
                                                 std::function<void(const Error&)> on_trouble) {
  std::unique_ptr<Database> database(new Database());
  int version = 0;
  int outcome = database->read(path, version);
  if (outcome == SQLITE_CORRUPT || outcome == SQLITE_NOTADB || outcome == SQLITE_ERROR) {
    const fs::path aside = free_name_for_damaged(path);
    database->handle_.reset();
    if (std::rename(path.c_str(), aside.c_str()) == 0) {
      log.warning(
          "{} was damaged ({}) and is kept as {}; the identity is safe, but --name, --network-key and --join "
          "must be given again",
          quote(path.string()), sqlite3_errstr(outcome), quote(aside.filename().string()));
      outcome = database->read(path, version);
    }
  }
  if (outcome != SQLITE_OK) {
    return make_error(ErrorCode::Failed, "cannot open {}: {}", quote(path.string()), sqlite3_errstr(outcome));
  }
  if (version > format_version) {
    return make_error(ErrorCode::Failed,
                      "{} has format {}, but this version reads only up to {}; upgrade chordd",
                      quote(path.string()), version, format_version);
  }
  database->on_trouble_ = std::move(on_trouble);
  database->writer_ = std::thread(&Database::keep_writing, database.get());
  return database;
}

int Database::read(const fs::path& path, int& version) {
  values_.clear();
  sqlite3* raw = nullptr;
  const int opened = sqlite3_open_v2(path.c_str(), &raw, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, nullptr);
  handle_.reset(raw);
  if (opened != SQLITE_OK) return opened;
  sqlite3_busy_timeout(raw, 2000);
  if (const Statement pragma = prepare(raw, "PRAGMA user_version");
      sqlite3_step(pragma.get()) == SQLITE_ROW) {
    version = sqlite3_column_int(pragma.get(), 0);
  } else {
    return sqlite3_errcode(raw);
  }
  // An empty file gets its table with the first write, off the peer's thread.
  if (version == 0 || version > format_version) return SQLITE_OK;
  const Statement select = prepare(raw, "SELECT key, value FROM facts");
  if (!select) return sqlite3_errcode(raw);
  int outcome = SQLITE_OK;
  while ((outcome = sqlite3_step(select.get())) == SQLITE_ROW) values_[column(select, 0)] = column(select, 1);
  return outcome == SQLITE_DONE ? SQLITE_OK : outcome;
}

int Database::write(const Values& values) {
  sqlite3* database = handle_.get();
  int outcome =
      execute(database, fmt::format("BEGIN IMMEDIATE; PRAGMA user_version = {};"
                                    "CREATE TABLE IF NOT EXISTS facts (key TEXT PRIMARY KEY, value BLOB)",
                                    format_version));
  for (const auto& [key, value] : values) {
    if (outcome != SQLITE_OK) break;
    const Statement insert = prepare(database, "INSERT OR REPLACE INTO facts VALUES (?, ?)");
    sqlite3_bind_text(insert.get(), 1, key.data(), static_cast<int>(key.size()), SQLITE_STATIC);
    sqlite3_bind_blob(insert.get(), 2, value.data(), static_cast<int>(value.size()), SQLITE_STATIC);
    if (const int stepped = sqlite3_step(insert.get()); stepped != SQLITE_DONE) outcome = stepped;
  }
  if (outcome == SQLITE_OK) outcome = execute(database, "COMMIT");
  if (outcome != SQLITE_OK) execute(database, "ROLLBACK");
  return outcome;
}

void Database::persist(const std::string& key, const std::string& value) {
  const std::lock_guard lock(mutex_);
  pending_[key] = value;
  wake_.notify_one();
}

void Database::keep_writing() {
  std::unique_lock lock(mutex_);
  for (bool failing = false;;) {
    wake_.wait(lock, [this] { return stopping_ || !pending_.empty(); });
    if (pending_.empty()) return;
    Values batch = std::exchange(pending_, {});
    const bool last_try = stopping_;
    lock.unlock();
    const int outcome = write(batch);
    if (outcome != SQLITE_OK && !failing) {
      on_trouble_(make_error(ErrorCode::Failed, "cannot save the state: {}", sqlite3_errstr(outcome)));
    }
    lock.lock();
    failing = outcome != SQLITE_OK;
    if (!failing) continue;
    if (last_try) return;
    pending_.merge(batch);  // Newer values stay.
    wake_.wait_for(lock, retry_pause, [this] { return stopping_; });
  }
}

Database::~Database() {
  if (!writer_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_one();
  writer_.join();
}

}  // namespace chordd
