#pragma once

#include <sqlite3.h>

#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "core/result.hpp"

namespace chordd::sqlite {

struct Release {
  void operator()(sqlite3* database) const { sqlite3_close(database); }
  void operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }
};

using Connection = std::unique_ptr<sqlite3, Release>;
using Statement = std::unique_ptr<sqlite3_stmt, Release>;

// The functions that return a number return one of SQLite's result codes.

/// Makes the file if there is none, and reads its format version, which is zero for an empty one.
int open(const std::filesystem::path& path, Connection& connection, int& version);
/// For a database in WAL mode that cannot be written, or has no room for its side files. It makes none, and
/// nobody may write while it is open.
int open_for_reading(const std::filesystem::path& path, Connection& connection, int& version);
/// Why this process may not write the file or its side files, if it may not.
std::optional<Error> forbidden(const std::filesystem::path& path);
/// Closes it after a failed write. A file that nothing has reached is removed, lest it pass for damaged.
void abandon(const std::filesystem::path& path, Connection& connection);
/// A statement that could not be prepared is null, and stepping it fails.
Statement prepare(const Connection& connection, const char* sql);
int execute(const Connection& connection, const std::string& sql);
/// The bytes must outlive the step.
void bind(const Statement& statement, int index, std::string_view bytes);
std::string column(const Statement& statement, int index);

bool means_damage(int outcome);
/// Whether there is no such file, as against one that cannot be seen.
bool is_absent(const std::filesystem::path& path);
/// Damage that shows only in use must be known at the next start, which reads little of the file.
void mark_damaged(const std::filesystem::path& path);
/// It has been marked, or has been cut down to nothing, which SQLite would take for a new database.
bool known_damaged(const std::filesystem::path& path);
/// Renames a damaged file and its journal. Returns the new name, or an empty one if that fails.
std::filesystem::path set_aside(const std::filesystem::path& path);
/// What keeps a file that was opened with this outcome from being used, if anything does.
Result<void> judge(const std::filesystem::path& path, int outcome, int version, int known_version);

}  // namespace chordd::sqlite
