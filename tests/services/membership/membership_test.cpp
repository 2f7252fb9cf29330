#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using chord::EventKind;

constexpr const char* bootstrap_name = "hub.test";

class Joining : public Fleet {
 protected:
  static bool is_super(const Machine& machine) { return machine.peer().overlay.ring.member(); }

  void serve_name(Machine*& target) {
    world.network.dns = [&target](const sim::Station&, const std::string& asked) -> sim::Station* {
      return asked == bootstrap_name ? target : nullptr;
    };
  }

  Machine& start_by_name(RoleSetting role) {
    Machine& joiner = prepare(role);
    joiner.settings.join = {{bootstrap_name, default_port}};
    joiner.start();
    return joiner;
  }

  bool lists_agree() {
    return std::ranges::all_of(truth.members(), [&](const Machine* member) {
      return std::ranges::equal(member->peer().membership.super_peers.all(), truth.members(), {}, {},
                                [](const Machine* each) { return each->peer().overlay.self.contact(); });
    });
  }
};

TEST_F(Joining, WithoutSpsaAutoMeansSuperPeerOnlyIfADialBackSucceeds) {
  grow(1);
  Machine& open = start(RoleSetting::Auto);
  Machine& hidden = prepare(RoleSetting::Auto);
  hidden.behind_nat = true;
  hidden.start();
  ASSERT_TRUE(converges_within(5s));
  EXPECT_TRUE(is_super(open));
  EXPECT_FALSE(is_super(hidden));
  EXPECT_EQ(hidden.peer().nat.reachability.verdict(), false);

  hidden.behind_nat = false;
  EXPECT_TRUE(world.run_until([&] { return is_super(hidden); }, 1min));
  EXPECT_TRUE(converges_within(2s));
}

TEST_F(Joining, APinnedSuperPeerThatNobodyCanDialStaysOutAndSaysWhy) {
  grow(2);
  Machine& hidden = prepare(RoleSetting::Super);
  hidden.behind_nat = true;
  hidden.start();
  world.run_for(10min);
  EXPECT_EQ(truth.members().size(), 2U);
  EXPECT_NE(
      hidden.peer().membership.own.role_reason().find("could not dial it at " + hidden.address().text()),
      std::string::npos);
}

TEST_F(Joining, WorksThroughAnEdgePeerAndInAnyOrder) {
  prepare(RoleSetting::Super);
  for (std::size_t i = 1; i < 32; ++i)
    prepare(i % 4 == 0 ? RoleSetting::Super : RoleSetting::Edge, &machine(i - 1));
  for (std::size_t i = 32; i-- > 0;) {
    machine(i).start();
    world.run_for(30ms);
  }
  EXPECT_TRUE(converges_within(9s));
  EXPECT_EQ(truth.members().size(), 8U);
}

TEST_F(Joining, PeersThatAllNameTheSameHostsFoundOneNetworkEvenWithOneDown) {
  for (int i = 0; i < 8; ++i) prepare(RoleSetting::Auto);
  for (std::size_t i = 1; i < 8; ++i) {
    machine(i).settings.join = {machine(0).address(), machine(1).address(), machine(2).address()};
    machine(i).start();
  }
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(Joining, PeersThatNameEachOtherInACircleFoundOneNetwork) {
  for (int i = 0; i < 3; ++i) prepare(RoleSetting::Auto);
  for (std::size_t i = 0; i < 3; ++i) {
    machine(i).settings.join = {machine((i + 1) % 3).address()};
    machine(i).start();
  }
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(Joining, ANewPeerWaitsForItsBootstrapPeerRatherThanFoundANetwork) {
  prepare(RoleSetting::Super);
  Machine& early = start(RoleSetting::Super);
  world.run_for(1h);
  EXPECT_TRUE(failed_with(*early.peer().problem(), ErrorCode::NotConnected, "refused"));
  machine(0).start();
  EXPECT_TRUE(converges_within(8s));
}

TEST_F(Joining, AFullSuperPeerSendsEdgePeersOn) {
  defaults.limits_edge_peers = 2;
  grow(3);
  for (int i = 0; i < 6; ++i) start(RoleSetting::Edge);
  ASSERT_TRUE(converges_within(5s));
  for (const Machine* member : truth.members()) EXPECT_EQ(member->peer().overlay.edge_peers.all().size(), 2U);
}

TEST_F(Joining, EdgePeersMoveWhenTheirSuperPeerCrashesOrFreezes) {
  grow(4, 12);
  machine(0).crash();
  EXPECT_TRUE(converges_within(1s));
  EXPECT_EQ(count_events(machine(4), EventKind::SuperPeerLost, "p0"), 1);
  EXPECT_EQ(count_events(machine(4), EventKind::SuperPeerGained), 2);
  EXPECT_EQ(count_events(machine(4), EventKind::Left), 0);
  machine(1).freeze();
  EXPECT_TRUE(converges_within(11s));
  machine(1).thaw();
  world.run_for(1s);
  EXPECT_TRUE(machine(1).peer().overlay.edge_peers.all().empty());
}

TEST_F(Joining, AFrozenEdgePeerAttachesAgainWhenItResumes) {
  grow(2, 1);
  machine(2).freeze();
  world.run_for(5min);
  EXPECT_EQ(count_events(machine(0), EventKind::EdgePeerLost, "p2"), 1);
  machine(2).thaw();
  EXPECT_TRUE(converges_within(1s));
}

TEST_F(Joining, TheTwoEndsOfAnAttachmentCorrectEachOther) {
  grow(2, 1);
  Links& links = machine(2).peer().overlay.links;
  links.send(machine(0).id(), wire::Detach());
  world.run_for(50ms);
  ASSERT_FALSE(converges_within(0s));
  EXPECT_TRUE(converges_within(30s));

  Machine& other = machine(machine(2).peer().overlay.uplink.super_peer()->id == machine(0).id() ? 1 : 0);
  links.send(other.peer().overlay.self.contact(), wire::Attach());
  world.run_for(1s);
  EXPECT_FALSE(other.peer().overlay.edge_peers.has(machine(2).id()));
}

TEST_F(Joining, APeerLeavesAndJoinsAgainAtRunTime) {
  grow(3, 3);
  ASSERT_TRUE(
      succeeded(complete<void>([&](const auto& done) { machine(1).peer().leave([done] { done({}); }); })));
  world.run_for(5min);
  EXPECT_TRUE(machine(1).endpoint()->links().empty());
  EXPECT_EQ(count_events(machine(1), EventKind::Left), 1);
  EXPECT_EQ(count_events(machine(1), EventKind::SelfChanged), 0);
  EXPECT_EQ(count_events(machine(4), EventKind::Left), 0) << "its edge peer moved before it let go";
  machine(1).peer().start();
  EXPECT_TRUE(converges_within(2s));
  EXPECT_EQ(truth.members().size(), 3U);
}

TEST_F(Joining, AWholeNetworkRestartsFromItsDisksAlone) {
  grow(8, 16);
  for (Machine& each : world.machines()) each.crash();
  for (Machine& each : world.machines()) {
    each.settings.join.clear();
    each.start();
  }
  EXPECT_TRUE(converges_within(10s));
  EXPECT_EQ(truth.members().size(), 8U);
}

TEST_F(Joining, APartitionThatOutlastsEveryTimerHeals) {
  grow(12, 12);
  isolate({&machine(0), &machine(1), &machine(2), &machine(3), &machine(12), &machine(20)});
  world.run_for(6h);
  heal();
  EXPECT_TRUE(converges_within(30s));
  EXPECT_TRUE(world.run_until([&] { return lists_agree(); }, 20s, 100ms));
}

TEST_F(Joining, TwoNetworksMergeThroughOneJoinEvenWithEqualRingIds) {
  defaults.ring_id = RingId{7};
  Machine& first = start(RoleSetting::Super);
  Machine& second = world.add(defaults);
  second.start();
  defaults.ring_id.reset();
  for (int i = 0; i < 60; ++i)
    start(i < 50 ? RoleSetting::Super : RoleSetting::Edge, i % 2 == 0 ? &first : &second);
  world.run_for(1min);
  machine(61).peer().discovery.bootstrap.add(machine(60).address());
  EXPECT_TRUE(converges_within(20s));
}

TEST_F(Joining, RingsThatNeverMetMergeWhenTheirBootstrapNameLeadsToBoth) {
  Machine* named = &start(RoleSetting::Super);
  serve_name(named);
  defaults.ring_id = RingId{1};
  start_by_name(RoleSetting::Super);
  defaults.ring_id.reset();
  grow(3);
  machine(0).stop();
  named = &machine(2);
  world.run_for(1min);
  machine(2).crash();
  named = &world.add(defaults);
  named->start();
  EXPECT_TRUE(converges_within(40s));
}

TEST_F(Joining, TheBootstrapNameIsFoundAtItsNewAddress) {
  Machine* named = &start(RoleSetting::Super);
  serve_name(named);
  start_by_name(RoleSetting::Edge);
  ASSERT_TRUE(converges_within(2s));
  named->crash();
  world.run_for(10min);
  named = &world.add(defaults);
  named->start();
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(Joining, ALaptopThatWakesWhileDnsIsDownComesBackAndAccusesNobody) {
  grow(6);
  Machine* named = &machine(0);
  serve_name(named);
  Machine& laptop = start_by_name(RoleSetting::Auto);
  world.run_for(1min);
  laptop.freeze();
  isolate({&laptop});
  // Overnight every peer that it knew is replaced, so only the name leads back.
  grow(6);
  for (std::size_t i = 0; i < 6; ++i) machine(i).stop();
  world.run_for(8h);
  events.clear();
  named = nullptr;
  laptop.thaw();
  world.run_for(20s);
  heal();
  world.run_for(5min);
  named = &machine(7);
  EXPECT_TRUE(converges_within(30s));
  world.run_for(5min);
  for (std::size_t i = 7; i < 13; ++i) EXPECT_EQ(count_events(machine(i), EventKind::RingPeerLost), 0);
}

TEST_F(Joining, ALaptopThatSleptInItsFirstHandshakeKeepsTryingEveryFewSeconds) {
  grow(3);
  Machine* named = &machine(0);
  serve_name(named);
  Machine& laptop = start_by_name(RoleSetting::Edge);
  world.run_for(45ms);
  laptop.freeze();
  world.run_for(80s);
  named = nullptr;
  laptop.thaw();
  machine(0).crash();
  world.run_for(30s);
  EXPECT_EQ(laptop.peer().overlay.links.typical_rtt(), 10s) << "the bound on a first guess";
  named = &machine(1);
  EXPECT_TRUE(converges_within(12s));
}

TEST_F(Joining, APeerThatWasCutOffBrieflyAccusesNobody) {
  grow(12);
  isolate({&machine(5)});
  world.run_for(70s);
  heal();
  ASSERT_TRUE(converges_within(30s));
  world.run_for(3min);
  EXPECT_EQ(count_events(machine(0), EventKind::RingPeerLost), 1);
  EXPECT_EQ(count_events(machine(0), EventKind::RingPeerLost, "p5"), 1);
  EXPECT_TRUE(lists_agree());
}

TEST_F(Joining, ClocksThatAreMinutesOrYearsOffDoNotMatter) {
  for (const Duration offset : {0min, 10min, -10min, 60min * 24 * 3653, -60min * 24 * 3653}) {
    for (const RoleSetting role : {RoleSetting::Super, RoleSetting::Edge}) {
      Machine& each = prepare(role);
      each.clock_offset = offset;
      each.clock_rate = role == RoleSetting::Edge ? 0.9 : 1.1;
      each.start();
    }
  }
  ASSERT_TRUE(converges_within(3s));
  world.run_for(1h);
  machine(0).crash();
  for (Machine* to : world.active()) EXPECT_TRUE(succeeded(send(machine(9), to->name(), "x")));
  EXPECT_TRUE(converges_within(0s));
}

TEST_F(Joining, TheSuperPeerListFollowsJoinsCrashesAndFalseRumours) {
  grow(30);
  EXPECT_TRUE(lists_agree());
  machine(4).crash();
  machine(5).stop();
  start(RoleSetting::Super);
  world.run_for(2s);
  EXPECT_TRUE(lists_agree());
  machine(6).freeze();
  world.run_for(20s);
  EXPECT_TRUE(lists_agree());
  machine(6).thaw();
  EXPECT_TRUE(world.run_until([&] { return lists_agree(); }, 3s));
  EXPECT_EQ(count_events(machine(0), EventKind::RingPeerNew, "p6"), 2);
}

TEST_F(Joining, TheSuperPeerListIsBoundedAndStillComesToRest) {
  defaults.limits_super_peer_list = 10;
  grow(40);
  world.run_for(5min);
  EXPECT_LE(machine(0).peer().membership.super_peers.all().size(), 10U + 3);
  const std::uint64_t refused = total(&Counters::entries_refused);
  world.run_for(10min);
  EXPECT_EQ(total(&Counters::entries_refused), refused);
}

TEST_F(Joining, ACalmNetworkUsesLittleTraffic) {
  grow(8, 24);
  world.run_for(10min);
  const std::uint64_t before = world.network.upkeep_bytes;
  const std::uint64_t opened = total(&Counters::links_opened);
  world.run_for(3h);
  EXPECT_LT((world.network.upkeep_bytes - before) / 3 / 3600 / 32, 250U);
  EXPECT_LT(total(&Counters::links_opened) - opened, 32U * 180);
}

}  // namespace
}  // namespace chordd::test
