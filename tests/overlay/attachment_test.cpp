#include "support/fleet.hpp"

namespace chordd::test {
namespace {

class Attachment : public Fleet {};

TEST_F(Attachment, AnEdgePeerLearnsOfASecondSuperPeerAtOnce) {
  grow(1, 1);
  const Machine& second = start(RoleSetting::Super);
  world.run_until([&] { return second.peer().ready(); }, 10s, 1ms);
  world.run_for(20ms);
  machine(0).crash();
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(Attachment, AYoungNetworkOutlastsTheLossOfAllItsSuperPeers) {
  defaults.spsa_enabled = true;
  for (int i = 0; i < 60; ++i) {
    start(RoleSetting::Auto);
    world.run_for(5ms);
  }
  ASSERT_TRUE(world.run_until([&] { return truth.members().size() >= 4; }, 30s, 1ms));
  for (Machine* each : std::vector(truth.members())) each->crash();
  EXPECT_TRUE(converges_within(30s));
}

class GrowingNetwork : public Fleet, public testing::WithParamInterface<int> {};

TEST_P(GrowingNetwork, OutlastsItsSuperPeersAlthoughItHasPromotedItsFirstReserves) {
  for (int i = 0; i < GetParam(); ++i) world.random.next();
  world.network.delays = sim::uniform_delays(1ms);
  defaults.spsa_enabled = true;
  for (int i = 0; i < 60; ++i) {
    start(RoleSetting::Auto);
    world.run_for(30ms);
  }
  const auto is_ready = [](const Machine* each) { return each->peer().ready(); };
  ASSERT_TRUE(world.run_until([&] { return std::ranges::all_of(world.active(), is_ready); }, 30s, 10ms));
  world.run_for(800ms);
  for (Machine* each : std::vector(truth.members())) each->crash();
  EXPECT_TRUE(converges_within(25s));
}

INSTANTIATE_TEST_SUITE_P(Draws, GrowingNetwork, testing::Range(0, 560, 70));

TEST_F(Attachment, ALinkThatIsResetDuringAPartitionEndsAfterIt) {
  grow(1, 1);
  const auto link = links_between(machine(0), machine(1)).at(0);
  isolate({&machine(1)});
  link->reset();
  world.run_for(100ms);
  heal();
  EXPECT_TRUE(succeeded(send(machine(1), "p0", "x")));
  EXPECT_FALSE(link->established());
}

TEST_F(Attachment, AnEdgePeerLeavesOneThatIsNoSuperPeerAnyMoreWithoutBeingTold) {
  grow(2, 1);
  machine(0).peer().overlay.self.set_ring_role(RingRole::Outside);
  world.run_for(1s);
  EXPECT_EQ(machine(2).peer().overlay.uplink.super_peer()->id, machine(1).id());
}

TEST_F(Attachment, APromotedPeerStaysAttachedUntilTheRingHasHadTimeToHearOfIt) {
  defaults.spsa_enabled = true;
  grow(4);
  const Machine& promoted = start(RoleSetting::Auto);
  world.run_for(15s);
  const EdgePeers& former = machine(0).peer().overlay.edge_peers;
  ASSERT_TRUE(former.has(promoted.id()));
  Peer& peer = promoted.peer();
  peer.membership.own.promote();
  ASSERT_TRUE(
      world.run_until([&] { return peer.overlay.ring.member() && peer.naming.lease.current(); }, 5s, 1ms));
  world.run_for(300ms);
  EXPECT_TRUE(former.has(promoted.id())) << "broadcasts reach it only this way until then";
  world.run_for(2s);
  EXPECT_FALSE(former.has(promoted.id()));
}

}  // namespace
}  // namespace chordd::test
