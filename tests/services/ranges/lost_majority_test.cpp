#include <gmock/gmock.h>

#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

using testing::HasSubstr;

/// How a range answers while most of its holders are gone, and how that ends.
class LostMajority : public DataFleet {
 protected:
  /// Kills two of the three holders of a record, and returns them.
  std::vector<Machine*> lose_majority_of(const std::string& record_key) {
    world.run_for(5s);
    std::vector<Machine*> lost = holders_of(record_key);
    lost.pop_back();
    for (Machine* each : lost) each->crash();
    world.run_for(5s);
    return lost;
  }
};

TEST_F(LostMajority, WithoutTheMajorityAWriteIsProvisionalAndReadsBackAndIsMerged) {
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  const std::vector<Machine*> lost = lose_majority_of(value_key("key"));
  EXPECT_THAT(value_of(anyone(), "key"), HasSubstr(lost[0]->name()));
  const auto stale = get(anyone(), "key", 1s, Consistency::Stale);
  EXPECT_TRUE(stale && *stale == "old" && stale.provisional());
  EXPECT_TRUE(failed_with(put(anyone(), "key", "strict", {}, Consistency::Strict), ErrorCode::Unreachable));
  EXPECT_TRUE(put(anyone(), "key", "new").provisional());
  EXPECT_EQ(value_of(anyone(), "key"), "new?");
  EXPECT_TRUE(failed_with(get(anyone(), "key", 1s, Consistency::Strict), ErrorCode::Unreachable));
  EXPECT_TRUE(erase(anyone(), "key").provisional());
  EXPECT_EQ(value_of(anyone(), "key"), "?");
  EXPECT_TRUE(put(anyone(), "key", "newest").provisional());
  for (Machine* each : lost) each->start();
  world.run_for(10s);
  EXPECT_EQ(value_of(anyone(), "key"), "newest");
}

TEST_F(LostMajority, WithoutTheMajorityJobsAreHandedOutButAQueueIsNotCalledEmpty) {
  grow(6);
  push(machine(0), {"a"});
  lose_majority_of(queue_keys("q").from);
  EXPECT_TRUE(failed_with(count(anyone()), ErrorCode::Unreachable, "waiting for"));
  const auto taken = try_take(anyone(), 10);
  EXPECT_TRUE(taken && payloads(*taken) == Texts{"a"} && taken.provisional());
  EXPECT_TRUE(failed_with(try_take(anyone(), 10), ErrorCode::Unreachable));
  EXPECT_TRUE(failed_with(try_take(anyone(), 10, 5s), ErrorCode::Unreachable));
  push(anyone(), {"b"});
  const auto counted = count(anyone());
  EXPECT_TRUE(counted && counted->ready == 1 && counted.provisional());
}

TEST_F(LostMajority, AfterAWhileARangeAnswersMarkedAndAfterStoreRememberUnmarked) {
  defaults.store_remember = 3h;
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  lose_majority_of(value_key("key"));
  world.run_for(9min);
  EXPECT_THAT(value_of(anyone(), "key"), HasSubstr("no majority"));
  world.run_for(1min);
  EXPECT_EQ(value_of(anyone(), "key"), "value?");

  // The time waited outlasts a restart, and the time for which all were off does not count.
  world.run_for(2h);
  const std::vector<Machine*> rest = world.active();
  crash_all();
  world.run_for(24h);
  for (Machine* each : rest) each->start();
  world.run_for(10min);
  EXPECT_EQ(value_of(anyone(), "key"), "value?");
  world.run_for(70min);
  EXPECT_EQ(value_of(anyone(), "key"), "value");
}

TEST_F(LostMajority, TheMarksEndWhenEveryAwaitedHostIsForgotten) {
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  const std::vector<Machine*> lost = lose_majority_of(value_key("key"));
  EXPECT_TRUE(failed_with(forget(anyone(), "nobody"), ErrorCode::UnknownName));
  EXPECT_TRUE(failed_with(forget(anyone(), anyone().name()), ErrorCode::InUse));
  ASSERT_TRUE(succeeded(forget(anyone(), lost[0]->name())));
  EXPECT_THAT(value_of(anyone(), "key"), HasSubstr("no majority")) << "the other may have a safe write";
  ASSERT_TRUE(succeeded(forget(anyone(), lost[1]->name())));
  EXPECT_EQ(value_of(anyone(), "key"), "value");
  EXPECT_FALSE(put(anyone(), "key", "later").provisional());
  for (Machine* each : lost) each->start();
  world.run_for(10s);
  EXPECT_EQ(value_of(*lost[0], "key"), "later");
}

TEST_F(LostMajority, EdgePeersThatHaveLostEverySuperPeerVouchForNothingUntilThoseAreForgotten) {
  grow_automatic(8);
  fill(machine(0), 5);
  const std::vector<Machine*> lost = super_peers();
  for (Machine* each : lost) each->crash();
  world.run_for(1min);
  EXPECT_THAT(value_of(anyone(), "1"), HasSubstr("no majority"));
  for (const Machine* each : lost) ASSERT_TRUE(succeeded(forget(anyone(), each->name())));
  for (int i = 0; i < 5; ++i) EXPECT_EQ(value_of(anyone(), std::to_string(i)), "");
}

TEST_F(LostMajority, MoreHostsCanBeForgottenThanARangeHasRoomToList) {
  constexpr std::size_t hosts = 2 * RangeState::max_forgotten;
  grow(hosts);
  fill(machine(0), 5);
  world.run_for(10min);
  for (std::size_t i = 1; i < hosts; ++i) machine(i).crash();
  world.run_for(5min);
  // It has never heard of some of them.
  for (std::size_t i = 1; i < hosts; ++i) std::ignore = forget(machine(0), machine(i).name());
  world.run_for(10s);
  const chord::StoreHealth health = machine(0).peer().ranges.keeper.summary();
  EXPECT_GT(health.ranges, 0U);
  EXPECT_EQ(health.provisional + health.unreadable, 0U);
}

TEST_F(LostMajority, HoldersThatHaveLostTheirDisksDoNotCount) {
  grow(3);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  world.run_for(5s);
  crash_all();
  for (const std::size_t each : {0U, 1U}) {
    machine(each).records = {};
    machine(each).start();
  }
  EXPECT_THAT(value_of(machine(0), "key"), HasSubstr("no majority"));
}

TEST_F(LostMajority, AHolderThatReturnsAsAnEdgePeerIsFound) {
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  Machine& returning = *lose_majority_of(value_key("key")).front();
  returning.settings.role = RoleSetting::Edge;
  returning.start();
  const auto value = get(returning, "key", 10s);
  EXPECT_TRUE(value && *value == "value" && !value.provisional());
}

TEST_F(LostMajority, ANetworkThatHasNeverStoredAnythingWaitsForNobody) {
  grow_automatic(8);
  for (Machine* each : super_peers()) each->crash();
  ASSERT_TRUE(converges_within(1min));
  const Duration begun = world.now();
  EXPECT_EQ(value_of(anyone(), "key"), "");
  const auto stored = put(anyone(), "key", "value", {}, Consistency::Strict);
  EXPECT_TRUE(succeeded(stored));
  EXPECT_LT(world.now() - begun, 2s);
}

TEST_F(LostMajority, AProvisionalWriteThatWasMergedIsRefusedInTheNextOutageLikeAnyOther) {
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  const std::vector<Machine*> lost = lose_majority_of(value_key("key"));
  ASSERT_TRUE(put(anyone(), "key", "new").provisional());
  for (Machine* each : lost) each->start();
  world.run_for(10s);
  ASSERT_EQ(value_of(anyone(), "key"), "new");
  lose_majority_of(value_key("key"));
  EXPECT_THAT(value_of(anyone(), "key"), HasSubstr("no majority"));
}

TEST_F(LostMajority, OneHolderOfTwoMarksEveryAnswerThatHasAProvisionalWrite) {
  grow(2);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  world.run_for(5s);
  machine(1).crash();
  world.run_for(11min);
  ASSERT_TRUE(put(machine(0), "key", "new").provisional());
  push(machine(0), {"job"});
  EXPECT_EQ(value_of(machine(0), "key"), "new?");
  EXPECT_TRUE(count(machine(0)).provisional());
  bool marked = false;
  StoreWalk::Query query;
  for (int pages = 0; pages < 10 && (pages == 0 || !query.cursor.empty()); ++pages) {
    const auto page = complete<StoreWalk::Page>(
        [&](const auto& done) { of(machine(0)).store.walk.page(query, 10s, done); });
    query.cursor = page->cursor;
    marked = marked || page.provisional();
  }
  EXPECT_TRUE(marked);
}

TEST_F(LostMajority, AHostThatIsUpgradedLateDoesNotSwitchThePromisesOff) {
  grow(3);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  world.run_for(5s);
  machine(0).crash();
  ASSERT_TRUE(succeeded(put(machine(1), "key", "new", {}, Consistency::Strict)));
  crash_all();
  machine(0).start();
  // It has records, and no list of ranges.
  Machine& late = prepare(RoleSetting::Super);
  late.records.records[value_key("other")] = {value_key("other"), {1, 1}};
  late.start();
  for (int i = 0; i < 3; ++i, world.run_for(1min))
    EXPECT_THAT(value_of(late, "key"), HasSubstr("no majority"));
}

TEST_F(LostMajority, OnSlowLinksTheLastHolderOfARangeDoesNotWaitForAMoveThatCannotBegin) {
  world.network.delays = [](std::size_t, std::size_t) -> Duration { return 300ms; };
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  world.run_for(1min);
  Machine& last = *holders_of(value_key("key")).back();
  const std::vector<Machine*> lost = lose_majority_of(value_key("key"));
  world.run_for(1min);
  last.stop();
  ASSERT_TRUE(world.run_until([&] { return !last.started(); }, 1min));
  EXPECT_GE(copies("key"), 1);
  last.start();
  lost.front()->start();
  ASSERT_TRUE(converges_within(2min));
  EXPECT_EQ(value_of(anyone(), "key"), "value");
}

}  // namespace
}  // namespace chordd::test
