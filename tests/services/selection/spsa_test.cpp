#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using chord::EventKind;

class Spsa : public Fleet {
 protected:
  Spsa() { defaults.spsa_enabled = true; }

  /// Machines lie on a line, at 0 ms unless placed.
  void use_line() {
    world.network.delays = [this](std::size_t from, std::size_t to) {
      return 1ms + std::chrono::abs(places[from] - places[to]);
    };
  }

  Machine& start_at(Duration place, RoleSetting role) {
    places[world.machines().size()] = place;
    return start(role);
  }

  void start_automatic(int peers) {
    for (int i = 0; i < peers; ++i) start(RoleSetting::Auto);
  }

  static bool is_super(const Machine& machine) { return machine.peer().overlay.ring.member(); }
  static PeerId super_peer_of(const Machine& machine) {
    return machine.peer().overlay.uplink.super_peer()->id;
  }

  int reorganisations() {
    int count = 0;
    for (const Machine& each : world.machines()) count += count_events(each, EventKind::SelfChanged);
    return count;
  }

  std::map<std::size_t, Duration> places;
};

TEST_F(Spsa, TheFirstFourBecomeSuperPeersAndTheRestStayEdgePeers) {
  for (int i = 0; i < 10; ++i) {
    Machine& joiner = start(RoleSetting::Auto);
    ASSERT_TRUE(world.run_until([&] { return joiner.peer().ready(); }, 5s));
    EXPECT_EQ(is_super(joiner), i < 4) << i;
    world.run_for(1s);
  }
}

TEST_F(Spsa, OnALanTheLoadIsSharedAndThenNothingChanges) {
  world.network.delays = sim::uniform_delays(200us);
  start_automatic(200);
  world.run_for(30min);
  EXPECT_TRUE(converges_within(0s));
  EXPECT_GE(truth.members().size(), 5U);
  EXPECT_LE(truth.members().size(), 20U);
  for (const Machine* member : truth.members())
    EXPECT_LE(member->peer().overlay.edge_peers.all().size(), 40U);
  events.clear();
  world.run_for(1h);
  EXPECT_EQ(reorganisations(), 0);
}

TEST_F(Spsa, PinnedAndUnreachablePeersKeepTheirRoles) {
  for (int i = 0; i < 8; ++i) start(RoleSetting::Super);
  for (int i = 0; i < 100; ++i) {
    Machine& each = prepare(i % 2 == 0 ? RoleSetting::Edge : RoleSetting::Auto);
    each.behind_nat = i % 2 == 1;
    each.start();
  }
  world.run_for(20min);
  for (const Machine& each : world.machines()) EXPECT_EQ(is_super(each), each.number < 8) << each.number;
}

TEST_F(Spsa, AnEdgePeerMovesToAClearlyNearerSuperPeerButNotForATrifle) {
  use_line();
  start_at(0ms, RoleSetting::Super);
  const Machine& far = start_at(80ms, RoleSetting::Super);
  // The cost of a super peer includes its height, which two peers alone cannot tell from their distance.
  for (const Duration place : {-200ms, 200ms, 300ms}) start_at(place, RoleSetting::Super);
  world.run_for(30min);
  const Machine& beside_far = start_at(75ms, RoleSetting::Edge);
  const Machine& in_between = start_at(41ms, RoleSetting::Edge);
  world.run_for(10min);
  EXPECT_EQ(super_peer_of(beside_far), far.id());
  EXPECT_EQ(super_peer_of(in_between), machine(0).id());
  EXPECT_EQ(count_events(beside_far, EventKind::Left), 0);
}

TEST_F(Spsa, AGroupFarFromEverySuperPeerGetsOneOfItsOwnAndKeepsIt) {
  use_line();
  for (int i = 0; i < 4; ++i) start_at(i * 5ms, RoleSetting::Super);
  world.run_for(1min);
  for (int i = 0; i < 4; ++i) start_at(100ms + i * 1ms, RoleSetting::Auto);
  world.run_for(15min);
  ASSERT_EQ(truth.members().size(), 5U);
  for (std::size_t i = 4; i < 8; ++i) {
    EXPECT_GE(truth.owner(machine(i).peer().overlay.self.location()->ring_id)->number, 4U);
  }
  events.clear();
  world.run_for(3h);
  EXPECT_EQ(reorganisations(), 0);
}

TEST_F(Spsa, UnderusedSuperPeersStepDownToTheMinimumAndLoseNoMessage) {
  world.network.delays = sim::uniform_delays(2ms);
  defaults.spsa_enabled = false;
  start_automatic(20);
  ASSERT_TRUE(converges_within(5s));
  restart_all_with_spsa();
  ASSERT_TRUE(converges_within(15s));
  ASSERT_EQ(truth.members().size(), 20U) << "a super peer keeps its role across a restart";
  std::vector<Pending> pending;
  for (int i = 0; i < 6000; ++i) {
    pending.push_back(post(*world.random.pick(world.active()), world.random.pick(world.active())->name(),
                           std::to_string(i)));
    world.run_for(50ms);
    ASSERT_GE(truth.members().size(), 4U);
  }
  for (const Pending& each : pending) EXPECT_TRUE(succeeded(await(each)));
  std::size_t arrived = 0;
  for (const auto& [at, texts] : inbox) arrived += texts.size();
  EXPECT_EQ(arrived, 6000U);
  EXPECT_EQ(truth.members().size(), 4U);
  truth.members().front()->crash();
  world.run_for(10s);
  EXPECT_GE(truth.members().size(), 4U) << "those that stepped down must still be candidates";
}

TEST_F(Spsa, TheStandbyTakesOverWithoutANewLink) {
  grow(4, 1);
  Machine& edge = machine(4);
  world.run_for(5min);
  const PeerId standby = edge.peer().overlay.uplink.standby().value().id;
  truth.owner(edge.peer().overlay.self.location()->ring_id)->crash();
  // To hear of the crash, to be refused on dialling again, and to ask the standby.
  world.run_for(10ms + 20ms + 20ms + 1ms);
  EXPECT_EQ(edge.peer().overlay.uplink.super_peer().value().id, standby);
}

TEST_F(Spsa, EdgePeersRebuildTheRingWhenEverySuperPeerIsGone) {
  start_automatic(60);
  world.run_for(30s);
  for (Machine* member : truth.members()) member->crash();
  std::vector<Pending> pending;
  for (Machine* from : world.active())
    pending.push_back(post(*from, world.random.pick(world.active())->name(), "x"));
  EXPECT_TRUE(converges_within(15s));
  world.run_for(15s);
  for (const Pending& each : pending) EXPECT_TRUE(succeeded(await(each)));
  EXPECT_GE(truth.members().size(), 4U);
  EXPECT_LE(truth.members().size(), 12U);
}

TEST_F(Spsa, ACoordinateSurvivesARestartAndGivesEstimates) {
  use_line();
  for (int i = 0; i < 12; ++i) start_at(i * 10ms, i % 3 == 0 ? RoleSetting::Super : RoleSetting::Edge);
  world.run_for(20min);
  machine(1).crash();
  machine(1).start();
  EXPECT_TRUE(machine(1).peer().overlay.vivaldi.coordinate().trusted());
  const auto pong = complete<chord::Pong>([&](const auto& done) {
    machine(1).peer().diagnostics.pinger.ping(*Recipient::parse("p8"), 10s, done);
  });
  EXPECT_NEAR(in_ms(pong->estimated_rtt.value()), 142, 14);
}

TEST_F(Spsa, APeerThatReportsNanLeavesEveryOtherCoordinateAlone) {
  grow(4);
  world.run_for(10min);
  const Coordinate before = machine(0).peer().overlay.vivaldi.coordinate();
  wire::ProbeResult result;
  Coordinate{{std::nan(""), 0, 0, 0}}.encode(*result.mutable_coordinate());
  machine(1).peer().overlay.links.send(machine(0).peer().overlay.self.contact(), result);
  world.run_for(11ms);
  EXPECT_EQ(machine(0).peer().env.counters.frames_malformed, 1U);
  EXPECT_EQ(machine(0).peer().overlay.vivaldi.coordinate().position, before.position);
}

class Shortcut : public Fleet {
 protected:
  Shortcut() {
    defaults.ring_successors = 1;
    defaults.ring_shortcuts = 2;
    defaults.ring_long_links = LongLinkSetting::Fingers;
    grow(64);
    members = truth.members();
  }

  unsigned hops_to(const Machine& to) {
    return complete<chord::Pong>([&](const auto& done) {
             members[0]->peer().diagnostics.pinger.ping(*Recipient::parse(to.name()), 10s, done);
           })
        ->hops;
  }

  void chat_with(const Machine& to) {
    for (int i = 0; i < 3; ++i) EXPECT_TRUE(succeeded(send(*members[0], to.name(), "x")));
    world.run_for(1s);
  }

  std::vector<Machine*> members;
};

TEST_F(Shortcut, OpensForSteadyTrafficKeepsItsOrderAndClosesWhenIdle) {
  Machine& to = *members[61];
  ASSERT_GT(hops_to(to), 2U);
  Texts sent;
  for (int i = 0; i < 1000; ++i) {
    sent.push_back(std::to_string(i));
    post(*members[0], to.name(), sent.back());
    world.run_for(1ms);
  }
  EXPECT_EQ(hops_to(to), 1U);
  EXPECT_EQ(inbox[&to], sent);
  world.run_for(10min);
  EXPECT_GT(hops_to(to), 2U);
}

TEST_F(Shortcut, ComesFromABoundedPoolAndFallsBackToTheRingWithoutLoss) {
  for (const std::size_t index : {61U, 59U, 55U}) chat_with(*members[index]);
  EXPECT_EQ(hops_to(*members[59]), 1U);
  EXPECT_GT(hops_to(*members[55]), 1U);
  world.network.set_barrier([&](const sim::Station& from, const sim::Station& to) {
    return &from == members[0] && &to == members[59];
  });
  EXPECT_TRUE(succeeded(send(*members[0], members[59]->name(), "round the ring")));
  EXPECT_EQ(receivers_of("round the ring").size(), 1U);
}

}  // namespace
}  // namespace chordd::test
