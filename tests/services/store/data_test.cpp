#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

enum class Roles { Pinned, Automatic };

/// Each test runs with roles that stay as they begin, and with those that Chord-SPSA gives.
class Data : public DataFleet, public testing::WithParamInterface<Roles> {
 protected:
  void grow(std::size_t supers, std::size_t edges = 0) {
    if (GetParam() == Roles::Pinned) return Fleet::grow(supers, edges);
    // So that the first hosts are promoted, and the others need not be, though they may after a fault.
    if (world.machines().empty()) defaults.spsa_min_super_peers = supers;
    grow_automatic(supers);
    grow_automatic(edges);
  }
};

/// For what needs a ring of a given size, or peers at given places.
using PinnedData = DataFleet;

INSTANTIATE_TEST_SUITE_P(Roles, Data, testing::Values(Roles::Pinned, Roles::Automatic), [](const auto& each) {
  return each.param == Roles::Pinned ? "Pinned" : "Automatic";
});

TEST_F(PinnedData, ANetworkOfOneOrTwoSaysThatItHasFewerCopies) {
  for (const unsigned expected : {1U, 2U, 3U, 3U}) {
    grow(1);
    EXPECT_EQ(put(machine(0), "key", "value")->copies, expected);
  }
}

TEST_F(PinnedData, ReadsThatKeepComingGoStraightToTheOwnerAndBack) {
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

TEST_P(Data, AKeyExpiresOnTimeWhateverTheClocksSay) {
  for (int i = 0; i < 4; ++i) {
    defaults.spsa_enabled = GetParam() == Roles::Automatic;
    Machine& each = prepare(defaults.spsa_enabled ? RoleSetting::Auto : RoleSetting::Super);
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

TEST_P(Data, KeysMoveToNewOwnersAndKeepThreeCopies) {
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

TEST_P(Data, RestartsOneByOneKeepEveryWriteAndBringBackNoDeletedKey) {
  grow(5, 1);
  std::map<std::string, std::string> expected;
  for (std::size_t round = 0; round < 10; ++round) {
    if (round < 5) {
      machine(round % 5).stop();
    } else {
      machine(round % 5).crash();
    }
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

TEST_P(Data, AFullStoreRefusesWritesUntilKeysAreDeleted) {
  defaults.store_quota = 1U << 20U;
  grow(3, 1);
  const std::string large(300'000, 'x');
  for (const char* key : {"a", "b", "c"}) ASSERT_TRUE(succeeded(put(machine(3), key, large)));
  EXPECT_TRUE(failed_with(put(machine(3), "d", large), ErrorCode::Overloaded, "store.quota"));
  EXPECT_TRUE(value_of(machine(3), "a") == large);
  ASSERT_TRUE(succeeded(erase(machine(3), "a")));
  EXPECT_TRUE(succeeded(put(machine(3), "d", large)));
}

TEST_P(Data, WhenTheDisksFailWritesAreRefusedAndNothingIsLost) {
  grow(3, 1);
  ASSERT_TRUE(succeeded(put(machine(3), "key", "old")));
  for (Machine* each : world.active()) each->records.failing = true;
  EXPECT_TRUE(failed_with(put(machine(3), "key", "new"), ErrorCode::Failed, "disk"));
  EXPECT_EQ(value_of(machine(3), "key"), "old");
  for (Machine* each : world.active()) each->records.failing = false;
  EXPECT_TRUE(succeeded(put(machine(3), "key", "newer")));
}

TEST_P(Data, ASuperPeerThatIsCutOffAloneRefusesWrites) {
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

TEST_P(Data, AReplicaThatWasLateForAWriteSoonGetsIt) {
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

TEST_P(Data, ANewReplicaThatDropsARecordLateSoonGetsItAgain) {
  grow(5);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  world.run_for(10min);
  const std::vector<Contact> after = owner_of(value_key("key")).peer().overlay.ring.successors();
  Machine& heir = machine(truth.owner(after.at(2).ring_id)->number);
  machine(truth.owner(after.at(1).ring_id)->number).crash();
  world.run_for(2s);
  of(heir).records.local_store.drop({heir.records.records.at(value_key("key"))});
  world.run_for(20s);
  EXPECT_EQ(copies("key"), 3);
}

TEST_P(Data, AFormerReplicaOfASmallRingBringsBackNoDeletedKey) {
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

TEST_P(Data, AnOwnerWithAFailingDiskStopsHandingOutJobs) {
  grow(1);
  push(machine(0), {"job"});
  machine(0).records.failing = true;
  ASSERT_EQ(take(machine(0), 1).size(), 1U);
  world.run_for(1s);
  QueueClient::PendingTake wish;
  EXPECT_TRUE(failed_with(complete<Jobs>([&](const auto& done) {
                            wish = of(machine(0)).queues.client.take("q", 1, {}, 20s, done);
                          }),
                          ErrorCode::Failed, "disk"));
  machine(0).records.failing = false;
  EXPECT_EQ(take(machine(0), 1, 1min).size(), 1U);
}

TEST_P(Data, AnAbsurdTimeFromAPeerStopsNoWrite) {
  grow(3);
  of(machine(0)).records.version_clock.observe(latest_time - 1);
  world.run_for(1s);
  EXPECT_TRUE(succeeded(put(machine(0), "key", "value")));
}

TEST_P(Data, AnOwnerThatWakesGivesNoValueThatWasReplacedMeanwhile) {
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

TEST_P(Data, ARequestToANeighbourThatGetsNoAnswerIsRepeatedLongBeforeItsDeadline) {
  grow(2);
  // A read of a key that the neighbour does not own is met with silence, as a lost answer would be.
  wire::Read question;
  question.set_key(value_key("key"));
  Machine& owner = owner_of(question.key());
  const Contact other = owner.peer().overlay.ring.successors().front();
  owner.peer().overlay.rpc.ask<wire::Records>(other, question, 2min, [](const auto&) {});
  const std::uint64_t before = owner.peer().env.counters.requests_repeated;
  world.run_for(10s);
  EXPECT_GT(owner.peer().env.counters.requests_repeated, before);
}

TEST_P(Data, JobsComeInOrderAndEachToOneWorker) {
  grow(3, 2);
  push(machine(0), {"a", "b"});
  push(machine(1), {"c", "d"});
  EXPECT_EQ(payloads(take(machine(3), 1)), Texts{"a"});
  EXPECT_EQ(payloads(take(machine(4), 100)), (Texts{"b", "c", "d"}));
  world.run_for(1h);
  EXPECT_TRUE(take(machine(0), 1).empty()) << "the leases are renewed";
}

TEST_P(Data, AWaitingWorkerIsWokenAndDoesNotPoll) {
  grow(3, 1);
  std::optional<Duration> woken;
  const auto wish =
      of(machine(3)).queues.client.take("q", 1, 24h, 20s, [&](const auto&) { woken = world.now(); });
  world.run_for(10min);
  const std::uint64_t before = machine(3).peer().env.counters.bytes_sent;
  world.run_for(10min);
  EXPECT_LT(machine(3).peer().env.counters.bytes_sent - before, 20'000U);
  push(machine(0), {"a"});
  world.run_for(300ms);
  EXPECT_TRUE(woken);
}

TEST_P(Data, TheJobOfADeadWorkerIsHandedOutAgainAndEndsAsADeadLetter) {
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

TEST_P(Data, ALeaseOutlastsTheOwnerOfItsQueue) {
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
