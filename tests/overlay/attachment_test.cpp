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

/// A super peer waits several round trips for an edge peer that has gone, which on a slow link is long.
class AwaitedEdgePeer : public Fleet {
 protected:
  void SetUp() override {
    defaults.vivaldi_enabled = false;
    grow(2, 1);
    world.network.delays = [](std::size_t from, std::size_t to) -> Duration {
      return (from == 0 && to == 2) || (from == 2 && to == 0) ? 2s : 10ms;
    };
    world.run_for(1h);
    ASSERT_TRUE(former().edge_peers.has(edge().id()));
  }

  Overlay& former() { return machine(0).peer().overlay; }
  Machine& edge() { return machine(2); }

  void cut_its_link() {
    world.network.set_barrier([&](const sim::Station& from, const sim::Station& to) {
      return (&from == &edge() && &to == &machine(0)) || (&from == &machine(0) && &to == &edge());
    });
  }

  void expect_it_to_be_reached_at_the_other_super_peer() {
    edge().settings.join = {machine(1).address()};
    edge().start();
    ASSERT_TRUE(world.run_until([&] { return edge().peer().naming.lease.current(); }, 5s, 1ms));
    EXPECT_TRUE(succeeded(send(machine(0), "p2", "x", 1s)));
    EXPECT_TRUE(former().edge_peers.has(edge().id())) << "or else the wait was over too soon";
  }
};

TEST_F(AwaitedEdgePeer, WhoseLinkWasResetGetsItsMessagesWhereItHasMovedTo) {
  edge().crash();
  ASSERT_TRUE(world.run_until([&] { return former().links.linked(edge().id()) == nullptr; }, 3s, 1ms));
  cut_its_link();
  expect_it_to_be_reached_at_the_other_super_peer();
}

TEST_F(AwaitedEdgePeer, WhoseLinkIsSilentGetsItsMessagesWhereItHasMovedTo) {
  cut_its_link();
  edge().crash();
  world.run_for(2 * defaults.link_keepalive + 2s);
  ASSERT_NE(former().links.linked(edge().id()), nullptr);
  expect_it_to_be_reached_at_the_other_super_peer();
}

}  // namespace
}  // namespace chordd::test
