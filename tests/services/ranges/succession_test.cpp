#include <gmock/gmock.h>

#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

using testing::HasSubstr;

/// Hosts that shut down hand their data over first.
class Leavers : public DataFleet {};

TEST_F(Leavers, SuperPeersThatStopTogetherPromoteOthersAndHandOverToThem) {
  grow_automatic(8);
  fill(machine(0), 60);
  stop_together(super_peers());
  EXPECT_TRUE(all_readable(anyone(), 60, 3s));
  for (int i = 0; i < 60; ++i) EXPECT_GE(copies(std::to_string(i)), 3);
}

TEST_F(Leavers, MoreThanASuccessorListOfNeighboursCanStopTogether) {
  grow(30);
  fill(machine(0), 60);
  std::vector<Machine*> leavers = super_peers();
  leavers.resize(27);
  stop_together(leavers);
  EXPECT_TRUE(all_readable(anyone(), 60, 20s));
}

TEST_F(Leavers, LeaversWaitForAnHeirThatComesAMomentLate) {
  grow(3);
  fill(machine(0), 20);
  const std::vector<Machine*> leavers = super_peers();
  Machine& heir = prepare(RoleSetting::Super);
  world.scheduler.after(150ms, [&] { heir.start(); });
  stop_together(leavers);
  EXPECT_TRUE(all_readable(heir, 20, 5s));
}

TEST_F(Leavers, WhenNobodyStaysNobodyLingers) {
  grow_automatic(8);
  fill(machine(0), 20);
  const Duration begun = world.now();
  stop_together(world.active());
  EXPECT_LT(world.now() - begun, 5s);
  for (Machine& each : world.machines()) each.start();
  EXPECT_TRUE(all_readable(machine(0), 20, 10s));
}

TEST_F(Leavers, AHostThatHasHandedOverWaitsForTheOneThatTookOver) {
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

TEST_F(Leavers, AStepDownDuringAShutdownHoldsNobodyUp) {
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

TEST_F(Leavers, AStepDownIsGivenUpWhenAllTheOthersShutDown) {
  defaults.spsa_enabled = false;
  for (int i = 0; i < 5; ++i) start(RoleSetting::Auto);
  ASSERT_TRUE(converges_within(20s));
  fill(machine(0), 60);
  restart_all_with_spsa();
  std::vector<Machine*> leavers = world.active();
  const auto steps_down = [](const Machine* each) { return each->peer().ranges.succession.under_way(); };
  ASSERT_TRUE(world.run_until([&] { return std::ranges::any_of(leavers, steps_down); }, 5min, 1ms));
  Machine& stayer = **std::ranges::find_if(leavers, steps_down);
  std::erase(leavers, &stayer);
  stop_together(leavers);
  EXPECT_TRUE(all_readable(stayer, 60, 5s));
}

TEST_F(Leavers, ALeaverStaysForAsLongAsItsDataIsMoving) {
  grow(1);
  const std::string large(1'000'000, 'x');
  for (int i = 0; i < 20; ++i) ASSERT_TRUE(succeeded(put(machine(0), std::to_string(i), large)));
  world.network.bytes_per_second = 200'000;
  start(RoleSetting::Super);
  world.run_for(2s);
  stop_together({&machine(0)});
  for (int i = 0; i < 20; ++i) EXPECT_TRUE(value_of(machine(1), std::to_string(i)) == large) << i;
}

}  // namespace
}  // namespace chordd::test
