#include <gmock/gmock.h>

#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

using testing::HasSubstr;

/// What the store and the queues promise when hosts fail, join and return.
class Ranges : public DataFleet {};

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

TEST_F(Ranges, SmallWritesAndMessagesDoNotWaitBehindTheBatchesOfAMove) {
  grow(3, 0);
  for (int i = 0; i < 30; ++i)
    ASSERT_TRUE(succeeded(put(machine(0), fmt::format("large{}", i), std::string(1'000'000, 'x'))));
  // One of those takes ten seconds.
  world.network.bytes_per_second = 100'000;
  Machine& joiner = prepare(RoleSetting::Super);
  joiner.settings.ring_id = position_of(value_key("0"));
  joiner.start();
  world.run_for(3s);
  const std::uint64_t bytes_before = world.network.data_bytes;
  for (std::size_t round = 0; round < 12; ++round) {
    const Duration begun = world.now();
    EXPECT_TRUE(succeeded(put(machine(round % 3), "0", "new", {}, Consistency::Strict)));
    EXPECT_TRUE(succeeded(send(machine(round % 3), "p3", "hello")));
    EXPECT_LT(world.now() - begun, 2s) << round;
    world.run_for(1s);
  }
  EXPECT_GT(world.network.data_bytes, bytes_before + 1'000'000) << "no link was kept busy";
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

TEST_F(Ranges, AJobFromTheFarFutureIsNotRestored) {
  grow(3);
  chord::backup::Entry job;
  job.set_queue("q");
  job.set_time(latest_time / 2 - 1);
  const auto stored = complete<chord::Stored>(
      [&](const auto& done) { of(machine(0)).store.client.restore({&job}, 10s, done); });
  EXPECT_TRUE(failed_with(stored, ErrorCode::Failed, "a century ahead"));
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
