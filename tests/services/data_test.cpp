#include "peer/middleware.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using Jobs = std::vector<chord::Job>;

class Data : public Fleet {
 protected:
  static Middleware& of(Machine& at) { return *at.peer().middleware; }

  Result<chord::Stored> put(Machine& at, const std::string& key, const std::string& value,
                            Duration ttl = {}) {
    return complete<chord::Stored>([&](const auto& done) { of(at).store.put(key, value, ttl, 20s, done); });
  }
  Result<chord::Stored> erase(Machine& at, const std::string& key) {
    return complete<chord::Stored>([&](const auto& done) { of(at).store.erase(key, 20s, done); });
  }
  Result<std::string> get(Machine& at, const std::string& key) {
    return complete<std::string>([&](const auto& done) { of(at).store.get(key, 40s, done); });
  }
  std::string value_of(Machine& at, const std::string& key) {
    const auto value = get(at, key);
    return value ? *value : value.error().code == ErrorCode::NotFound ? "" : value.error().message;
  }
  void push(Machine& at, const std::vector<std::string_view>& jobs, std::uint32_t tries = 5) {
    ASSERT_TRUE(succeeded(
        complete<chord::Stored>([&](const auto& done) { of(at).store.push("q", jobs, tries, 20s, done); })));
  }
  Jobs take(Machine& at, std::size_t most, Duration wait = {}, const std::string& queue = "q") {
    Queues::Wish wish;
    return *complete<Jobs>(
        [&](const auto& done) { wish = of(at).queues.take(queue, most, wait, 20s, done); });
  }
  void settle(Machine& at, const chord::Job& job, wire::Settle::Verdict verdict) {
    ASSERT_TRUE(succeeded(
        complete<void>([&](const auto& done) { of(at).queues.settle({job.token}, verdict, 20s, done); })));
  }
  static Texts payloads(const Jobs& jobs) {
    Texts texts;
    for (const chord::Job& job : jobs) texts.push_back(job.payload);
    return texts;
  }
  Machine& owner_of(const std::string& key) { return machine(truth.owner(position_of(key))->number); }
  std::ptrdiff_t copies(const std::string& key) {
    return std::ranges::count_if(
        world.active(), [&](const Machine* each) { return each->records.records.contains(value_key(key)); });
  }
};

TEST_F(Data, ANetworkOfOneOrTwoSaysThatItHasFewerCopies) {
  for (const unsigned expected : {1U, 2U, 3U, 3U}) {
    grow(1);
    EXPECT_EQ(put(machine(0), "key", "value")->copies, expected);
  }
}

TEST_F(Data, ReadsThatKeepComingGoStraightToTheOwnerAndBack) {
  grow(40);
  const auto read_all = [&] {
    for (int i = 0; i < 40; ++i) EXPECT_EQ(value_of(machine(0), std::to_string(i)), "");
  };
  for (int round = 0; round < 3; ++round) read_all();
  world.run_for(1min);
  const std::uint64_t before = total(&Counters::frames_relayed);
  read_all();
  EXPECT_LT(total(&Counters::frames_relayed) - before, 10U) << "only upkeep is relayed";
}

TEST_F(Data, AKeyExpiresOnTimeWhateverTheClocksSay) {
  for (int i = 0; i < 4; ++i) {
    Machine& each = prepare(RoleSetting::Super);
    each.clock_offset = i * 24h * 3650;
    each.start();
  }
  ASSERT_TRUE(converges_within(20s));
  ASSERT_TRUE(succeeded(put(machine(1), "key", "value", 10min)));
  owner_of(value_key("key")).crash();
  world.run_for(9min);
  EXPECT_EQ(value_of(*world.active()[0], "key"), "value");
  world.run_for(61s);
  EXPECT_TRUE(failed_with(get(*world.active()[0], "key"), ErrorCode::NotFound));
}

TEST_F(Data, KeysMoveToNewOwnersAndKeepThreeCopies) {
  grow(2, 1);
  for (int i = 0; i < 200; ++i) ASSERT_TRUE(succeeded(put(machine(2), std::to_string(i), "v")));
  grow(8);
  for (const std::size_t each : {0U, 1U}) {
    machine(each).stop();
    world.run_for(5s);
  }
  world.run_for(10min);
  for (int i = 0; i < 200; ++i) {
    EXPECT_EQ(value_of(machine(2), std::to_string(i)), "v");
    EXPECT_EQ(copies(std::to_string(i)), 3) << i;
  }
}

TEST_F(Data, RestartsOneByOneKeepEveryWriteAndBringBackNoDeletedKey) {
  grow(5, 1);
  std::map<std::string, std::string> expected;
  for (std::size_t round = 0; round < 10; ++round) {
    round < 5 ? machine(round % 5).stop() : machine(round % 5).crash();
    for (int i = 0; i < 120; ++i) {
      if (i == 60) {
        world.run_for(2s);
        machine(round % 5).start();
      }
      const std::string key = std::to_string(world.random.below(40));
      const std::string value = world.random.chance(0.4) ? "" : fmt::format("{}.{}", round, i);
      ASSERT_TRUE(succeeded(value.empty() ? erase(machine(5), key) : put(machine(5), key, value)));
      expected[key] = value;
    }
    for (const auto& [key, value] : expected) ASSERT_EQ(value_of(machine(5), key), value) << key;
  }
}

TEST_F(Data, AFullStoreRefusesWritesUntilKeysAreDeleted) {
  defaults.store_quota = 1U << 20U;
  grow(3, 1);
  const std::string large(300'000, 'x');
  for (const char* key : {"a", "b", "c"}) ASSERT_TRUE(succeeded(put(machine(3), key, large)));
  EXPECT_TRUE(failed_with(put(machine(3), "d", large), ErrorCode::Overloaded, "store.quota"));
  EXPECT_TRUE(value_of(machine(3), "a") == large);
  ASSERT_TRUE(succeeded(erase(machine(3), "a")));
  EXPECT_TRUE(succeeded(put(machine(3), "d", large)));
}

TEST_F(Data, WhenTheDisksFailWritesAreRefusedAndNothingIsLost) {
  grow(3, 1);
  ASSERT_TRUE(succeeded(put(machine(3), "key", "old")));
  for (Machine* each : world.active()) each->records.failing = true;
  EXPECT_TRUE(failed_with(put(machine(3), "key", "new"), ErrorCode::Failed, "disk"));
  EXPECT_EQ(value_of(machine(3), "key"), "old");
  for (Machine* each : world.active()) each->records.failing = false;
  EXPECT_TRUE(succeeded(put(machine(3), "key", "newer")));
}

TEST_F(Data, ASuperPeerThatIsCutOffAloneRefusesWrites) {
  grow(5);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  isolate({&machine(0)});
  world.run_for(30s);
  EXPECT_TRUE(failed_with(put(machine(0), "key", "minority"), ErrorCode::Unreachable, "majority"));
  ASSERT_TRUE(succeeded(put(machine(1), "key", "majority")));
  heal();
  ASSERT_TRUE(converges_within(60s));
  EXPECT_EQ(value_of(machine(0), "key"), "majority");
}

TEST_F(Data, AReplicaThatWasLateForAWriteSoonGetsIt) {
  grow(4);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  world.run_for(10s);
  Machine& owner = owner_of(value_key("key"));
  const Machine& second = machine(truth.owner(owner.peer().overlay.ring.successors().at(1).ring_id)->number);
  for (const auto& link : links_between(owner, second)) link->stall(4s);
  for (const char* value : {"noticed to be late", "new"}) {
    ASSERT_TRUE(succeeded(put(owner, "key", value)));
    world.run_for(1500ms);
  }
  world.run_for(20s);
  EXPECT_EQ(second.records.records.at(value_key("key")).value.view(), "new");
}

TEST_F(Data, ANewReplicaThatDropsARecordLateSoonGetsItAgain) {
  grow(5);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  world.run_for(10min);
  const std::vector<Contact> after = owner_of(value_key("key")).peer().overlay.ring.successors();
  Machine& heir = machine(truth.owner(after.at(2).ring_id)->number);
  machine(truth.owner(after.at(1).ring_id)->number).crash();
  world.run_for(2s);
  of(heir).ledger.drop({heir.records.records.at(value_key("key"))});
  world.run_for(20s);
  EXPECT_EQ(copies("key"), 3);
}

TEST_F(Data, AFormerReplicaOfASmallRingBringsBackNoDeletedKey) {
  defaults.store_remember = 20min;
  grow(2);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  machine(1).stop();
  world.run_for(5s);
  machine(1).settings.role = RoleSetting::Edge;
  machine(1).start();
  world.run_for(5s);
  ASSERT_TRUE(succeeded(erase(machine(0), "key")));
  world.run_for(1h);
  EXPECT_EQ(value_of(machine(0), "key"), "");
}

TEST_F(Data, AnOwnerWithAFailingDiskStopsHandingOutJobs) {
  grow(1);
  push(machine(0), {"job"});
  machine(0).records.failing = true;
  ASSERT_EQ(take(machine(0), 1).size(), 1U);
  world.run_for(1s);
  Queues::Wish wish;
  EXPECT_TRUE(failed_with(
      complete<Jobs>([&](const auto& done) { wish = of(machine(0)).queues.take("q", 1, {}, 20s, done); }),
      ErrorCode::Failed, "disk"));
  machine(0).records.failing = false;
  EXPECT_EQ(take(machine(0), 1, 1min).size(), 1U);
}

TEST_F(Data, AnAbsurdTimeFromAPeerStopsNoWrite) {
  grow(3);
  of(machine(0)).ring_time.observe(latest_time - 1);
  world.run_for(1s);
  EXPECT_TRUE(succeeded(put(machine(0), "key", "value")));
}

TEST_F(Data, AnOwnerThatWakesGivesNoValueThatWasReplacedMeanwhile) {
  grow(5);
  Machine& owner = owner_of(value_key("key"));
  ASSERT_TRUE(succeeded(put(owner, "key", "old")));
  world.run_for(5s);
  ASSERT_EQ(value_of(owner, "key"), "old");
  owner.freeze();
  ASSERT_TRUE(succeeded(put(machine((owner.number + 1) % 5), "key", "new")));
  owner.thaw();
  EXPECT_EQ(value_of(owner, "key"), "new");
}

TEST_F(Data, ARequestToANeighbourThatGetsNoAnswerIsRepeatedLongBeforeItsDeadline) {
  grow(2);
  // A read of a key that the neighbour does not own is met with silence, as a lost answer would be.
  wire::Read question;
  question.set_key(value_key("key"));
  Machine& owner = owner_of(question.key());
  const Contact other = owner.peer().overlay.ring.successors().front();
  owner.peer().overlay.requests.ask<wire::Records>(other, question, 2min, [](const auto&) {});
  const std::uint64_t before = owner.peer().env.counters.requests_repeated;
  world.run_for(10s);
  EXPECT_GT(owner.peer().env.counters.requests_repeated, before);
}

TEST_F(Data, JobsComeInOrderAndEachToOneWorker) {
  grow(3, 2);
  push(machine(0), {"a", "b"});
  push(machine(1), {"c", "d"});
  EXPECT_EQ(payloads(take(machine(3), 1)), Texts{"a"});
  EXPECT_EQ(payloads(take(machine(4), 100)), (Texts{"b", "c", "d"}));
  world.run_for(1h);
  EXPECT_TRUE(take(machine(0), 1).empty()) << "the leases are renewed";
}

TEST_F(Data, AWaitingWorkerIsWokenAndDoesNotPoll) {
  grow(3, 1);
  std::optional<Duration> woken;
  const auto wish = of(machine(3)).queues.take("q", 1, 24h, 20s, [&](const auto&) { woken = world.now(); });
  world.run_for(10min);
  const std::uint64_t before = machine(3).peer().env.counters.bytes_sent;
  world.run_for(10min);
  EXPECT_LT(machine(3).peer().env.counters.bytes_sent - before, 20'000U);
  push(machine(0), {"a"});
  world.run_for(300ms);
  EXPECT_TRUE(woken);
}

TEST_F(Data, TheJobOfADeadWorkerIsHandedOutAgainAndEndsAsADeadLetter) {
  grow(3, 2);
  push(machine(0), {"poison"}, 2);
  ASSERT_EQ(take(machine(3), 1).size(), 1U);
  machine(3).crash();
  const Jobs again = take(machine(4), 1, 2min);
  ASSERT_EQ(payloads(again), Texts{"poison"});
  EXPECT_EQ(again[0].tries, 2U);
  settle(machine(4), again[0], wire::Settle::FAILED);
  EXPECT_TRUE(take(machine(4), 1, 1min).empty());
  EXPECT_EQ(payloads(take(machine(4), 1, {}, "q.dead")), Texts{"poison"});
}

TEST_F(Data, ALeaseOutlastsTheOwnerOfItsQueue) {
  grow(5, 2);
  push(machine(5), {"long", "next"});
  const Jobs first = take(machine(5), 1);
  owner_of(queue_keys("q").from).crash();
  world.run_for(5min);
  EXPECT_EQ(payloads(take(machine(6), 10)), Texts{"next"});
  settle(machine(5), first.at(0), wire::Settle::FINISHED);
  machine(5).crash();
  EXPECT_TRUE(take(machine(6), 10, 2min).empty());
}

}  // namespace
}  // namespace chordd::test
