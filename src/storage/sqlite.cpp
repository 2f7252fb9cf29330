#include "storage/sqlite.hpp"

#include <unistd.h>

#include <fstream>

#include "core/text.hpp"

namespace chordd::sqlite {

namespace fs = std::filesystem;

namespace {

fs::path mark_of(const fs::path& path) {
  return path.string() + ".faulty";
}

int read_version(const Connection& connection, int& version) {
  const Statement pragma = prepare(connection, "PRAGMA user_version");
  if (sqlite3_step(pragma.get()) != SQLITE_ROW) return sqlite3_errcode(connection.get());
  version = sqlite3_column_int(pragma.get(), 0);
  return SQLITE_OK;
}

}  // namespace

int open(const fs::path& path, Connection& connection, int& version) {
  if (std::error_code ignored; is_absent(path)) fs::remove(mark_of(path), ignored);
  sqlite3* raw = nullptr;
  const int opened = sqlite3_open_v2(
      path.c_str(), &raw, SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE | SQLITE_OPEN_NOMUTEX, nullptr);
  connection.reset(raw);
  if (opened != SQLITE_OK) return opened;
  sqlite3_busy_timeout(raw, 2000);
  // Closing would otherwise fold a journal into a file that is damaged, or is a later version's.
  if (!is_absent(path.string() + "-wal"))
    sqlite3_db_config(raw, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr);
  return read_version(connection, version);
}

int open_for_reading(const fs::path& path, Connection& connection, int& version) {
  std::error_code error;
  const bool has_journal = fs::file_size(path.string() + "-wal", error) > 0 && !error;
  // As a URI, in which every byte may be escaped.
  std::string uri = "file:";
  for (const char byte : path.string()) uri += fmt::format("%{:02x}", static_cast<unsigned char>(byte));
  // Without locks, SQLite keeps the journal's index in memory.
  uri += has_journal ? "?vfs=unix-none" : "?immutable=1";
  sqlite3* raw = nullptr;
  const int opened = sqlite3_open_v2(uri.c_str(), &raw,
                                     SQLITE_OPEN_READONLY | SQLITE_OPEN_URI | SQLITE_OPEN_NOMUTEX, nullptr);
  connection.reset(raw);
  if (opened != SQLITE_OK) return opened;
  sqlite3_db_config(raw, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, nullptr);
  if (const int set = execute(connection, "PRAGMA locking_mode = EXCLUSIVE"); set != SQLITE_OK) return set;
  return read_version(connection, version);
}

std::optional<Error> forbidden(const fs::path& path) {
  for (const char* suffix : {"", "-wal", "-shm"}) {
    const std::string file = path.string() + suffix;
    if (access(file.c_str(), R_OK | W_OK) == 0 || errno == ENOENT) continue;
    return make_error(ErrorCode::Failed, "cannot write {}: {}; give it to the daemon's user", quote(file),
                      describe_errno(errno));
  }
  return std::nullopt;
}

void abandon(const fs::path& path, Connection& connection) {
  connection.reset();
  if (std::error_code error; fs::file_size(path, error) == 0) fs::remove(path, error);
}

Statement prepare(const Connection& connection, const char* sql) {
  sqlite3_stmt* statement = nullptr;
  sqlite3_prepare_v2(connection.get(), sql, -1, &statement, nullptr);
  return Statement(statement);
}

int execute(const Connection& connection, const std::string& sql) {
  return sqlite3_exec(connection.get(), sql.c_str(), nullptr, nullptr, nullptr);
}

void bind(const Statement& statement, int index, std::string_view bytes) {
  // A null pointer would be taken for NULL.
  sqlite3_bind_blob(statement.get(), index, bytes.empty() ? "" : bytes.data(), static_cast<int>(bytes.size()),
                    SQLITE_STATIC);
}

std::string column(const Statement& statement, int index) {
  const auto* bytes = static_cast<const char*>(sqlite3_column_blob(statement.get(), index));
  const auto size = static_cast<std::size_t>(sqlite3_column_bytes(statement.get(), index));
  return size == 0 ? std::string() : std::string(bytes, size);
}

bool means_damage(int outcome) {
  return outcome == SQLITE_CORRUPT || outcome == SQLITE_NOTADB || outcome == SQLITE_ERROR;
}

bool is_absent(const fs::path& path) {
  std::error_code error;
  return !fs::exists(path, error) && !error;
}

void mark_damaged(const fs::path& path) {
  const std::ofstream mark(mark_of(path));
}

bool known_damaged(const fs::path& path) {
  std::error_code error;
  return fs::exists(mark_of(path), error) || fs::file_size(path, error) == 0;
}

fs::path set_aside(const fs::path& path) {
  fs::path aside = path.string() + ".damaged";
  std::error_code error;
  for (int number = 2; fs::exists(aside, error); ++number)
    aside = fmt::format("{}.damaged{}", path.string(), number);
  fs::rename(path, aside, error);
  if (error) return {};
  fs::rename(path.string() + "-wal", aside.string() + "-wal", error);
  fs::remove(mark_of(path), error);
  return aside;
}

Result<void> judge(const fs::path& path, int outcome, int version, int known_version) {
  if (const auto denied = forbidden(path); denied && outcome != SQLITE_OK) return *denied;
  if (outcome != SQLITE_OK)
    return make_error(ErrorCode::Failed, "cannot open {}: {}", quote(path.string()), sqlite3_errstr(outcome));
  if (version <= known_version) return {};
  return make_error(ErrorCode::Failed,
                    "{} has format {}, but this version reads only up to {}; upgrade chordd",
                    quote(path.string()), version, known_version);
}

}  // namespace chordd::sqlite
