#include <gmock/gmock.h>

#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

using testing::HasSubstr;

/// What the store and the queues promise when hosts fail, leave and return.
class Ranges : public DataFleet {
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

  Machine& anyone() { return *world.active().front(); }

  void crash_all() {
    for (Machine& each : world.machines()) each.crash();
  }
};

TEST_F(Ranges, AfterAPowerCutEachKeyIsRightOrRefusedAndAllAreBackWithinTenSeconds) {
  grow_automatic(8);
  fill(machine(0), 40);
  std::vector<Machine*> late = super_peers();
  std::vector<Machine*> early = edge_peers();
  early.push_back(late.back());
  late.pop_back();
  world.run_for(10s);
  crash_all();
  for (Machine* each : early) each->start();
  ASSERT_TRUE(converges_within(1min));
  for (int i = 0; i < 40; ++i) {
    const auto value = get(*early[0], std::to_string(i), 2s);
    EXPECT_TRUE(failed_with(value, ErrorCode::Unreachable, "'p")) << i;
  }
  for (Machine* each : late) each->start();
  EXPECT_TRUE(all_readable(*early[0], 40, 10s));
}

TEST_F(Ranges, AfterOneCrashEveryKeyIsReadableWithinThreeSeconds) {
  grow_automatic(12);
  fill(machine(0), 60);
  for (int round = 0; round < 8; ++round) {
    world.random.pick(super_peers())->crash();
    ASSERT_TRUE(all_readable(anyone(), 60, 3s)) << round;
    world.run_for(30s);
  }
}

TEST_F(Ranges, AfterOneFreezeEveryKeyIsReadableWithinFifteenSeconds) {
  grow_automatic(12);
  fill(machine(0), 60);
  for (int round = 0; round < 8; ++round) {
    Machine& frozen = *world.random.pick(super_peers());
    frozen.freeze();
    ASSERT_TRUE(all_readable(*world.random.pick(world.active()), 60, 15s)) << round;
    frozen.thaw();
    world.run_for(30s);
  }
}

TEST_F(Ranges, OneOfTwoHostsCanReadAfterTheOthersCrash) {
  grow_automatic(2);
  fill(machine(0), 10);
  machine(0).crash();
  EXPECT_TRUE(all_readable(machine(1), 10, 3s));
}

TEST_F(Ranges, SuperPeersThatStopTogetherPromoteOthersAndHandOverToThem) {
  grow_automatic(8);
  fill(machine(0), 60);
  stop_together(super_peers());
  EXPECT_TRUE(all_readable(anyone(), 60, 3s));
  for (int i = 0; i < 60; ++i) EXPECT_GE(copies(std::to_string(i)), 3);
}

TEST_F(Ranges, MoreThanASuccessorListOfNeighboursCanStopTogether) {
  grow(30);
  fill(machine(0), 60);
  std::vector<Machine*> leavers = super_peers();
  leavers.resize(27);
  stop_together(leavers);
  EXPECT_TRUE(all_readable(anyone(), 60, 20s));
}

TEST_F(Ranges, LeaversWaitForAnHeirThatComesAMomentLate) {
  grow(3);
  fill(machine(0), 20);
  const std::vector<Machine*> leavers = super_peers();
  Machine& heir = prepare(RoleSetting::Super);
  world.scheduler.after(150ms, [&] { heir.start(); });
  stop_together(leavers);
  EXPECT_TRUE(all_readable(heir, 20, 5s));
}

TEST_F(Ranges, WhenNobodyStaysNobodyLingers) {
  grow_automatic(8);
  fill(machine(0), 20);
  const Duration begun = world.now();
  stop_together(world.active());
  EXPECT_LT(world.now() - begun, 5s);
  for (Machine& each : world.machines()) each.start();
  EXPECT_TRUE(all_readable(machine(0), 20, 10s));
}

TEST_F(Ranges, AHostThatHasHandedOverWaitsForTheOneThatTookOver) {
  grow_automatic(2);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  stop_together({&machine(1)});
  EXPECT_FALSE(put(machine(0), "key", "new").provisional());
  stop_together({&machine(0)});
  machine(1).start();
  EXPECT_THAT(value_of(machine(1), "key"), HasSubstr("waiting for 'p0'"));
  machine(0).start();
  EXPECT_EQ(value_of(machine(1), "key"), "new");
}

TEST_F(Ranges, WithoutTheMajorityAWriteIsProvisionalAndReadsBackAndIsMerged) {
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

TEST_F(Ranges, WithoutTheMajorityJobsAreHandedOutButAQueueIsNotCalledEmpty) {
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

TEST_F(Ranges, AfterAWhileARangeAnswersMarkedAndAfterStoreRememberUnmarked) {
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

TEST_F(Ranges, TheMarksEndWhenEveryAwaitedHostIsForgotten) {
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

TEST_F(Ranges, EdgePeersThatHaveLostEverySuperPeerVouchForNothingUntilThoseAreForgotten) {
  grow_automatic(8);
  fill(machine(0), 5);
  const std::vector<Machine*> lost = super_peers();
  for (Machine* each : lost) each->crash();
  world.run_for(1min);
  EXPECT_THAT(value_of(anyone(), "1"), HasSubstr("no majority"));
  for (const Machine* each : lost) ASSERT_TRUE(succeeded(forget(anyone(), each->name())));
  for (int i = 0; i < 5; ++i) EXPECT_EQ(value_of(anyone(), std::to_string(i)), "");
}

TEST_F(Ranges, MoreHostsCanBeForgottenThanARangeHasRoomToList) {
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

TEST_F(Ranges, HoldersThatHaveLostTheirDisksDoNotCount) {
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

TEST_F(Ranges, AHolderThatReturnsAsAnEdgePeerIsFound) {
  grow(6);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "value")));
  Machine& returning = *lose_majority_of(value_key("key")).front();
  returning.settings.role = RoleSetting::Edge;
  returning.start();
  const auto value = get(returning, "key", 10s);
  EXPECT_TRUE(value && *value == "value" && !value.provisional());
}

TEST_F(Ranges, ANetworkThatHasNeverStoredAnythingWaitsForNobody) {
  grow_automatic(8);
  for (Machine* each : super_peers()) each->crash();
  ASSERT_TRUE(converges_within(1min));
  const Duration begun = world.now();
  EXPECT_EQ(value_of(anyone(), "key"), "");
  const auto stored = put(anyone(), "key", "value", {}, Consistency::Strict);
  EXPECT_TRUE(succeeded(stored));
  EXPECT_LT(world.now() - begun, 2s);
}

TEST_F(Ranges, TheWriteOfAReinstalledFounderIsLaterAndTheOldKeysComeBackToo) {
  grow_automatic(3);
  fill(machine(0), 20);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  world.run_for(1h);
  crash_all();
  machine(0).records = {};
  machine(0).disk = {};
  machine(0).start();
  ASSERT_TRUE(succeeded(put(machine(0), "key", "new")));
  for (const std::size_t each : {1U, 2U}) machine(each).start();
  for (const std::size_t each : {1U, 2U, 0U}) {
    EXPECT_EQ(value_of(machine(each), "key"), "new");
    EXPECT_TRUE(all_readable(machine(each), 20, 10s));
  }
  world.run_for(1min);
  for (Machine* each : super_peers())
    EXPECT_EQ(of(*each).ranges.table.at(each->peer().overlay.self.ring_id()).sets.size(), 1U);
}

TEST_F(Ranges, TwoPartsThatBeganToStoreApartMergeByTheCalendar) {
  grow(8);
  isolate({&machine(0), &machine(1), &machine(2), &machine(3)});
  world.run_for(1min);
  fill(machine(0), 30);
  for (const auto& [at, key] : {std::pair(0U, "first"), {4U, "first"}, {4U, "second"}, {0U, "second"}}) {
    ASSERT_TRUE(succeeded(put(machine(at), key, std::to_string(at))));
    world.run_for(5s);
  }
  heal();
  ASSERT_TRUE(converges_within(2min));
  world.run_for(10s);
  EXPECT_TRUE(all_readable(machine(5), 30, 3s));
  EXPECT_EQ(value_of(machine(1), "first") + value_of(machine(5), "second"), "40");
}

TEST_F(Ranges, ACalendarThatIsSetBackReordersNoWrites) {
  grow(3);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  world.run_for(5s);
  crash_all();
  for (Machine& each : world.machines()) {
    each.clock_offset = -24h * 3650;
    each.start();
  }
  ASSERT_TRUE(succeeded(put(machine(1), "key", "new")));
  EXPECT_EQ(value_of(machine(2), "key"), "new");
}

TEST_F(Ranges, ALargeMoveOnSlowLinksHoldsUpNeitherKeysNorQueues) {
  grow(3, 1);
  fill(machine(3), 30);
  const std::string large(1'000'000, 'x');
  for (int i = 0; i < 30; ++i) {
    ASSERT_TRUE(succeeded(put(machine(3), fmt::format("large{}", i), large)));
    push(machine(3), {large});
  }
  world.network.bytes_per_second = 1'250'000;
  Machine& joiner = prepare(RoleSetting::Super);
  joiner.settings.ring_id = queue_position("q");
  joiner.start();
  int rounds_while_moving = 0;
  for (std::size_t round = 0; round < 10; ++round) {
    world.run_for(1s);
    ASSERT_TRUE(all_readable(machine(3), 30, 1s)) << round;
    ASSERT_FALSE(put(machine(3), "0", "0").provisional());
    const auto counted = count(machine(3), 5s);
    ASSERT_TRUE(succeeded(counted)) << round;
    EXPECT_EQ(counted->ready, 30 - round);
    settle(machine(3), take(machine(3), 1).at(0), wire::Settle::FINISHED);
    const RangeTable& table = of(joiner).ranges.table;
    if (!table.at(queue_position("q")).lists(joiner.id(), table.disk_id())) ++rounds_while_moving;
  }
  EXPECT_GE(rounds_while_moving, 3);
  world.run_for(3min);
  EXPECT_EQ(count(machine(3))->ready, 20U);
  EXPECT_EQ(holders_of(queue_keys("q").from).front(), &joiner);
}

TEST_F(Ranges, ARepeatedTakeWhoseLeaseHasRunOutDoesNotCallTheQueueEmpty) {
  grow(3, 1);
  push(machine(3), {"a"});
  wire::Take question;
  question.set_queue("q");
  question.set_id(1);
  question.set_most(1);
  const auto ask = [&] {
    return *complete<wire::Taken>([&](const auto& done) {
      machine(3).peer().overlay.rpc.ask<wire::Taken>(queue_position("q"), question, 5s, done);
    });
  };
  EXPECT_EQ(ask().jobs_size(), 1);
  world.run_for(5s);
  EXPECT_TRUE(ask().lapsed());
}

TEST_F(Ranges, AQueueThatDoesNotFitOnItsNewOwnerCanStillBeDrained) {
  grow(3);
  const std::string job(1000, 'x');
  push(machine(0), std::vector<std::string_view>(200, job));
  Machine& small = prepare(RoleSetting::Super);
  small.settings.ring_id = queue_position("q");
  small.settings.store_quota = 128 * limits::kib;
  small.start();
  world.run_for(10s);
  for (std::size_t left = 200; left > 190; --left, world.run_for(3s)) {
    const auto counted = count(machine(0));
    ASSERT_TRUE(succeeded(counted));
    EXPECT_EQ(counted->ready, left);
    settle(machine(0), take(machine(0), 1).at(0), wire::Settle::FINISHED);
  }
}

TEST_F(Ranges, AProvisionalWriteThatWasMergedIsRefusedInTheNextOutageLikeAnyOther) {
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

TEST_F(Ranges, OneHolderOfTwoMarksEveryAnswerThatHasAProvisionalWrite) {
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

TEST_F(Ranges, AHostThatIsUpgradedLateDoesNotSwitchThePromisesOff) {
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

TEST_F(Ranges, AJobFromTheFarFutureIsNotRestored) {
  grow(3);
  chord::backup::Entry job;
  job.set_queue("q");
  job.set_time(latest_time / 2 - 1);
  const auto stored = complete<chord::Stored>(
      [&](const auto& done) { of(machine(0)).store.client.restore({&job}, 10s, done); });
  EXPECT_TRUE(failed_with(stored, ErrorCode::Failed, "a century ahead"));
}

TEST_F(Ranges, AStepDownDuringAShutdownHoldsNobodyUp) {
  grow_automatic(8);
  fill(machine(0), 20);
  const std::vector<Machine*> leavers = super_peers();
  for (Machine* each : leavers) {
    each->stop();
    of(*each).ranges.succession.begin(false);
  }
  ASSERT_TRUE(world.run_until([&] { return std::ranges::none_of(leavers, &Machine::started); }, 20s));
  EXPECT_TRUE(all_readable(anyone(), 20, 3s));
}

TEST_F(Ranges, APeerThatHasDroppedItsCopyOfAQueueCopiesItAgain) {
  grow(5);
  push(machine(0), {"a", "b"});
  world.run_for(5s);
  const std::vector<Machine*> holders = holders_of(queue_keys("q").from);
  const std::vector<Machine*> supers = super_peers();
  Machine& outsider =
      **std::ranges::find_if(supers, [&](Machine* each) { return std::ranges::count(holders, each) == 0; });
  of(outsider).ranges.table.learn({of(*holders[0]).ranges.table.piece_at(queue_position("q"))});
  const auto jobs_after_refresh = [&] {
    EXPECT_TRUE(
        *complete<bool>([&](const auto& done) { of(outsider).store.queue_refresh.when_fresh("q", done); }));
    return outsider.peer().env.disk.scan(queue_keys("q"), 10, true);
  };
  const std::vector<Record> jobs = jobs_after_refresh();
  ASSERT_EQ(jobs.size(), 2U);
  of(outsider).records.local_store.drop(jobs);
  world.run_for(500ms);
  EXPECT_EQ(jobs_after_refresh().size(), 2U);
}

TEST_F(Ranges, ALeaverStaysForAsLongAsItsDataIsMoving) {
  grow(1);
  const std::string large(1'000'000, 'x');
  for (int i = 0; i < 20; ++i) ASSERT_TRUE(succeeded(put(machine(0), std::to_string(i), large)));
  world.network.bytes_per_second = 200'000;
  start(RoleSetting::Super);
  world.run_for(2s);
  stop_together({&machine(0)});
  for (int i = 0; i < 20; ++i) EXPECT_TRUE(value_of(machine(1), std::to_string(i)) == large) << i;
}

TEST_F(Ranges, AnOwnerThatIsCutOffWithALeaseGivesNoReplacedValue) {
  grow(5);
  ASSERT_TRUE(succeeded(put(machine(0), "key", "old")));
  Machine& owner = owner_of(value_key("key"));
  for (int i = 0; i < 20; ++i, world.run_for(500ms)) ASSERT_EQ(value_of(owner, "key"), "old");
  ASSERT_TRUE(world.run_until(
      [&] {
        return value_of(owner, "key") == "old" &&
               of(owner).store.read_leases.sure(position_of(value_key("key")));
      },
      5s));
  isolate({&owner});
  // Its successor writes at once, as it would if a reset had made it take the owner for dead.
  Machine& successor = *holders_of(value_key("key")).at(1);
  const Record record{value_key("key"),
                      {of(successor).records.version_clock.reserve(1, 0), 1},
                      false,
                      Record::forever,
                      {},
                      3,
                      Payload(std::string("new"))};
  ASSERT_FALSE(complete<chord::Stored>([&](const auto& done) {
                 of(successor).store.writer.write({record}, done);
               }).provisional());
  EXPECT_THAT(value_of(owner, "key"), HasSubstr("no majority"));
}

TEST_F(Ranges, AWalkEndsAlthoughAQueueFillsFasterThanItIsRead) {
  grow(3);
  const std::vector<std::string_view> batch(1000, "job");
  for (int i = 0; i < 3; ++i) push(machine(0), batch);
  StoreWalk::Query query{.everything = true};
  int jobs = 0;
  for (int pages = 0; pages == 0 || !query.cursor.empty(); ++pages) {
    ASSERT_LT(pages, 30);
    const auto page = complete<StoreWalk::Page>(
        [&](const auto& done) { of(machine(1)).store.walk.page(query, 10s, done); });
    query.cursor = page->cursor;
    jobs += page->entries.entries_size();
    for (int i = 0; i < 2; ++i, world.run_for(1s)) push(machine(0), batch);
  }
  EXPECT_GE(jobs, 3000);
}

}  // namespace
}  // namespace chordd::test
