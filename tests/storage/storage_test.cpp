#include <sqlite3.h>

#include "node/credentials.hpp"
#include "storage/database.hpp"
#include "support/matchers.hpp"
#include "support/temporary_directory.hpp"

namespace chordd::test {
namespace {

using namespace std::string_literals;
namespace fs = std::filesystem;

class State : public testing::Test {
 protected:
  Result<std::unique_ptr<Database>> open() {
    return Database::open(directory / "state.db", log,
                          [](const Error& error) { ADD_FAILURE() << error.message; });
  }

  TemporaryDirectory directory;
  std::string logged;
  Log log{[this](LogLevel, std::string_view line) { logged += line; }, LogLevel::Info};
};

TEST_F(State, ValuesComeBackByteForByte) {
  const std::string key = "'; DROP TABLE facts; --";
  {
    const auto database = *open();
    database->save(key, "old");
    database->save(key, "\0\xff new"s);
  }
  EXPECT_EQ((*open())->load(key), "\0\xff new"s);
}

TEST_F(State, ADamagedDatabaseIsReportedAndKept) {
  directory.write("state.db", std::string(5000, 'x'));
  (*open())->save("key", "value");
  EXPECT_NE(logged.find("state.db.damaged"), std::string::npos);
  EXPECT_EQ(directory.read("state.db.damaged"), std::string(5000, 'x'));
  EXPECT_EQ((*open())->load("key"), "value");
  const StateDirectory state = *StateDirectory::open(directory / "");
  EXPECT_TRUE(rejected(choose_key_file({}, &state, **open()), "no network key"))
      << "it must found no network";
}

TEST_F(State, ANewerFormatIsRefusedUntouched) {
  sqlite3* raw = nullptr;
  sqlite3_open((directory / "state.db").c_str(), &raw);
  sqlite3_exec(raw, "PRAGMA user_version = 99", nullptr, nullptr, nullptr);
  sqlite3_close(raw);
  const std::string before = directory.read("state.db");
  EXPECT_TRUE(failed_with(open(), ErrorCode::Failed, "format 99"));
  EXPECT_EQ(directory.read("state.db"), before);
}

TEST_F(State, ADirectoryServesOnePeerAtATime) {
  {
    const auto first = StateDirectory::open(directory / "state");
    EXPECT_TRUE(failed_with(StateDirectory::open(directory / "state"), ErrorCode::InUse, "--state-dir"));
  }
  EXPECT_TRUE(succeeded(StateDirectory::open(directory / "state")));
  EXPECT_EQ(fs::status(directory / "state").permissions(), fs::perms::owner_all);
}

TEST_F(State, TheIdentityIsPrivateLastingAndNeverReplacedWhenDamaged) {
  const StateDirectory state = *StateDirectory::open(directory / "");
  EXPECT_EQ(load_identity(&state, log)->public_key(), load_identity(&state, log)->public_key());
  EXPECT_EQ(fs::status(state.identity()).permissions(), fs::perms::owner_read | fs::perms::owner_write);
  directory.write("identity.key", "");
  EXPECT_TRUE(failed_with(load_identity(&state, log), ErrorCode::Failed, "damaged"));
  EXPECT_EQ(directory.read("identity.key"), "");
}

TEST_F(State, TheKeyFileIsRememberedButOpennessIsNot) {
  const StateDirectory state = *StateDirectory::open(directory / "state");
  StateStore storage;
  const fs::path file = directory.write("key", std::string(40, 'k'));
  EXPECT_TRUE(rejected(choose_key_file({.join = {{"host", 1}}}, &state, storage), "--open"));
  EXPECT_EQ(*choose_key_file({.network_key = file}, &state, storage), file);
  EXPECT_EQ(*choose_key_file({}, &state, storage), file);
  fs::rename(file, state.network_key());
  EXPECT_EQ(*choose_key_file({}, &state, storage), file)
      << "a missing file must not bring a retired key back";
  fs::remove(state.network_key());
  EXPECT_EQ(*choose_key_file({.open = true}, &state, storage), "");
  EXPECT_TRUE(rejected(choose_key_file({}, &state, storage), "--network-key"));
}

}  // namespace
}  // namespace chordd::test
