#include <future>

#include "storage/sqlite_disk.hpp"
#include "support/matchers.hpp"
#include "support/temporary_directory.hpp"

namespace chordd::test {
namespace {

using namespace std::string_literals;

class Records : public testing::Test {
 protected:
  class StoppedClock final : public Clock {
    TimePoint now() const override { return {}; }
    void wake_at(TimePoint /*time*/) override {}
  };

  Result<std::unique_ptr<SqliteDisk>> open() {
    return SqliteDisk::open(directory / "data.db", log, clock,
                            [this](std::function<void()> call) { posted.set_value(std::move(call)); });
  }

  void commit(RecordBackend& disk, std::vector<RecordBackend::Change> changes) {
    posted = {};
    auto future = posted.get_future();
    disk.commit(std::move(changes), [](const Result<void>& result) { EXPECT_TRUE(succeeded(result)); });
    future.get()();
  }

  static Record record(const std::string& key, const std::string& value, bool dead = false) {
    return {.key = key,
            .version = {UINT64_MAX, 7},
            .tombstone = dead,
            .size = value.size(),
            .value = Payload(value)};
  }

  TemporaryDirectory directory;
  StoppedClock clock;
  std::promise<std::function<void()>> posted;
  std::string logged;
  Log log{[this](LogLevel, std::string_view line) { logged += line; }, LogLevel::Info};
};

TEST_F(Records, ComeBackByteForByteAndInOrder) {
  const std::string odd = "\xff\0'; DROP TABLE records; --"s;
  commit(**open(), {{record(odd, odd)}, {record("b", "")}, {record("a", "", true)}, {record("c", "gone")}});
  commit(**open(), {{record("c", ""), true}});
  const auto disk = *open();
  const Record found = disk->find(odd, true).value_or(Record());
  EXPECT_EQ(found.value.view(), odd);
  EXPECT_EQ(found.version, (Version{UINT64_MAX, 7}));
  std::vector<std::string> keys;
  for (const Record& each : disk->scan({"", "\xff\xff"}, 10, true)) keys.push_back(each.key);
  EXPECT_EQ(keys, (std::vector<std::string>{"b", odd}));
  EXPECT_EQ(disk->measure().live, record(odd, odd).weight() + record("b", "").weight());
}

TEST_F(Records, ADiskInUseStillGivesItsCachesBack) {
  const auto disk = *open();
  std::vector<RecordBackend::Change> changes;
  changes.reserve(500);
  for (int i = 0; i < 500; ++i) changes.push_back({record(std::to_string(i), std::string(1000, 'x'))});
  commit(*disk, changes);
  for (const auto& change : changes) ASSERT_TRUE(disk->find(change.record.key, true));
  const auto before = sqlite3_memory_used();
  disk->rest();
  EXPECT_LT(sqlite3_memory_used(), before - 200'000);
  commit(*disk, {{record("0", "later")}});
  EXPECT_EQ(disk->find("0", true).value_or(Record()).value.view(), "later");
}

TEST_F(Records, AValueThatWasReadIsNotGivenAgainOnceItIsReplaced) {
  const auto disk = *open();
  for (const std::string value : {"first", "second"}) {
    commit(*disk, {{record("key", value)}});
    for (int i = 0; i < 2; ++i) EXPECT_EQ(disk->find("key", true).value_or(Record()).value.view(), value);
  }
  commit(*disk, {{record("key", ""), true}});
  EXPECT_FALSE(disk->find("key", true));
}

TEST_F(Records, ADamagedFileIsReportedAndKept) {
  directory.write("data.db", std::string(5000, 'x'));
  commit(**open(), {{record("key", "value")}});
  EXPECT_NE(logged.find("data.db.damaged"), std::string::npos);
  EXPECT_EQ(directory.read("data.db.damaged"), std::string(5000, 'x'));
}

TEST_F(Records, DamageThatShowsOnlyInUseIsDealtWithAtTheNextStart) {
  commit(**open(), {{record("key", std::string(20'000, 'v'))}});
  std::string bytes = directory.read("data.db");
  // The value's later pages, which are the last of the file, each begin with the number of the next.
  bytes.replace(bytes.size() - std::size_t{2} * 4096, 4, "\x7f\x7f\x7f\x7f");
  directory.write("data.db", bytes);
  {
    const auto disk = *open();
    EXPECT_FALSE(disk->trouble());
    EXPECT_FALSE(disk->find("key", true));
    EXPECT_TRUE(disk->trouble());
  }
  commit(**open(), {{record("key", "new")}});
  EXPECT_TRUE(directory.read("data.db.damaged") == bytes);
  EXPECT_EQ((*open())->find("key", true).value_or(Record()).value.view(), "new");
}

TEST_F(Records, ALaterFormatIsRefusedUntouched) {
  commit(**open(), {{record("key", "value")}});
  sqlite3* database = nullptr;
  sqlite3_open((directory / "data.db").c_str(), &database);
  ASSERT_EQ(sqlite3_exec(database, "PRAGMA user_version = 2", nullptr, nullptr, nullptr), SQLITE_OK);
  sqlite3_close(database);
  const std::string before = directory.read("data.db");
  EXPECT_FALSE(open());
  EXPECT_TRUE(directory.read("data.db") == before);
}

}  // namespace
}  // namespace chordd::test
