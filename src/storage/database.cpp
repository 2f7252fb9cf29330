#include "storage/database.hpp"

#include <sqlite3.h>

#include "core/text.hpp"

namespace chordd {
namespace {

namespace fs = std::filesystem;
using sqlite::column;
using sqlite::execute;
using sqlite::prepare;
using sqlite::Statement;

constexpr auto retry_pause = 5s;

}  // namespace

Result<std::unique_ptr<Database>> Database::open(const fs::path& path, const Log& log,
                                                 std::function<void(const Error&)> on_trouble) {
  std::unique_ptr<Database> database(new Database(path));
  int version = 0;
  int outcome = database->read(version);
  if (sqlite::means_damage(outcome)) {
    database->handle_.reset();
    if (const fs::path aside = sqlite::set_aside(path); !aside.empty()) {
      log.warning(
          "{} was damaged ({}) and is kept as {}; the identity is safe, but --name, --network-key and --join "
          "must be given again",
          quote(path.string()), sqlite3_errstr(outcome), quote(aside.filename().string()));
      outcome = database->read(version);
    }
  }
  if (const auto usable = sqlite::judge(path, outcome, version, format_version); !usable)
    return usable.error();
  database->on_trouble_ = std::move(on_trouble);
  if (database->values_.contains(shuts_peers_out)) database->written_format_ = format_version;
  database->writer_ = std::thread(&Database::keep_writing, database.get());
  return database;
}

int Database::read(int& version) {
  values_.clear();
  if (sqlite::is_absent(path_)) return SQLITE_OK;
  if (sqlite::known_damaged(path_)) return SQLITE_CORRUPT;
  if (const int opened = sqlite::open(path_, handle_, version); opened != SQLITE_OK) return opened;
  if (version == 0 || version > format_version) return SQLITE_OK;
  const Statement select = prepare(handle_, "SELECT key, value FROM facts");
  if (!select) return sqlite3_errcode(handle_.get());
  int outcome = SQLITE_OK;
  while ((outcome = sqlite3_step(select.get())) == SQLITE_ROW) values_[column(select, 0)] = column(select, 1);
  return outcome == SQLITE_DONE ? SQLITE_OK : outcome;
}

int Database::write(const Values& values) {
  int version = 0;
  if (const int opened = handle_ ? SQLITE_OK : sqlite::open(path_, handle_, version); opened != SQLITE_OK) {
    sqlite::abandon(path_, handle_);
    return opened;
  }
  if (values.contains(shuts_peers_out)) written_format_ = format_version;
  const sqlite::Connection& database = handle_;
  int outcome =
      execute(database, fmt::format("BEGIN IMMEDIATE; PRAGMA user_version = {};"
                                    "CREATE TABLE IF NOT EXISTS facts (key TEXT PRIMARY KEY, value BLOB)",
                                    written_format_));
  for (const auto& [key, value] : values) {
    if (outcome != SQLITE_OK) break;
    const Statement insert = prepare(database, "INSERT OR REPLACE INTO facts VALUES (?, ?)");
    sqlite3_bind_text(insert.get(), 1, key.data(), static_cast<int>(key.size()), SQLITE_STATIC);
    sqlite::bind(insert, 2, value);
    if (const int stepped = sqlite3_step(insert.get()); stepped != SQLITE_DONE) outcome = stepped;
  }
  if (outcome == SQLITE_OK) outcome = execute(database, "COMMIT");
  if (outcome != SQLITE_OK) sqlite::abandon(path_, handle_);
  return outcome;
}

std::optional<Error> Database::trouble() const {
  const int outcome = outcome_;
  if (outcome == SQLITE_OK) return std::nullopt;
  return make_error(ErrorCode::Failed, "cannot save the state: {}", sqlite3_errstr(outcome));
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
    outcome_ = outcome;
    if (outcome != SQLITE_OK && !failing) on_trouble_(*trouble());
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
