#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

using TwinRoles = std::tuple<RoleSetting, RoleSetting, bool>;

/// The roles of the original and of its clone, and whether they share a name.
class Twins : public Fleet, public testing::WithParamInterface<TwinRoles> {
 protected:
  Machine& clone_of(const Machine& original, const Machine& via) {
    Settings settings = defaults;
    settings.role = std::get<1>(GetParam());
    settings.name = *Name::parse(std::get<2>(GetParam()) ? original.name() : "copy");
    settings.join = {via.address()};
    return world.add_clone(original, settings);
  }
};

TEST_P(Twins, TheLaterStaysOutAndTheEarlierIsUndisturbed) {
  grow(6, 2);
  Machine& original = start(std::get<0>(GetParam()));
  world.run_for(20s);
  events.clear();
  for (std::size_t via = 0; via < 8; ++via) {
    Machine& clone = clone_of(original, machine(via));
    clone.start();
    world.run_for(10s);
    ASSERT_TRUE(clone.peer().trouble()) << via;
    EXPECT_NE(clone.peer().trouble()->message.find("same identity"), std::string::npos);
    const std::string text = std::to_string(via);
    EXPECT_TRUE(succeeded(send(machine(via), original.name(), text)));
    EXPECT_EQ(receivers_of(text), std::multiset<const Machine*>{&original});
    clone.crash();
  }
  EXPECT_EQ(count_events(original, chord::EventKind::Left), 0);
  EXPECT_EQ(count_events(original, chord::EventKind::SuperPeerLost), 0);
  EXPECT_TRUE(converges_within(0s));
}

TEST_P(Twins, OneThatHasMovedIsNotHeldUp) {
  grow(6, 2);
  Machine& original = start(std::get<0>(GetParam()));
  world.run_for(20s);
  Machine& moved = clone_of(original, machine(3));
  original.crash();
  moved.start();
  EXPECT_TRUE(world.run_until([&] { return moved.peer().ready(); }, 2s));
}

TEST_P(Twins, OneThatStartedCutOffAndWithAnOldCalendarGivesWayOnceItIsBack) {
  grow(6, 2);
  Machine& original = start(std::get<0>(GetParam()));
  world.run_for(20s);
  Machine& clone = clone_of(original, machine(3));
  clone.clock_offset = -24h;
  isolate({&clone});
  clone.start();
  world.run_for(2min);
  heal();
  world.run_for(3min);
  EXPECT_TRUE(clone.peer().overlay.links.twins().problem());
  EXPECT_TRUE(original.peer().ready());
}

INSTANTIATE_TEST_SUITE_P(, Twins,
                         testing::Combine(testing::Values(RoleSetting::Super, RoleSetting::Edge),
                                          testing::Values(RoleSetting::Super, RoleSetting::Edge),
                                          testing::Bool()));

/// The clone reaches a single super peer, and so can only be an edge peer.
class HiddenTwins : public Twins {};

TEST_P(HiddenTwins, TwoThatCannotMeetAreFoundThoughOneLiesOnTheOthersRoute) {
  grow(4);
  for (std::size_t via = 0; via < 4; ++via) {
    Machine& original = start(std::get<0>(GetParam()), &machine((via + 1) % 4));
    world.run_for(20s);
    original.freeze();
    Machine& clone = clone_of(original, machine(via));
    world.network.set_barrier([&](const sim::Station& from, const sim::Station& to) {
      return (&from == &clone && &to != &machine(via)) || (&to == &clone && &from != &machine(via));
    });
    clone.start();
    world.run_until([&] { return clone.peer().overlay.self.location().has_value(); }, 20s);
    world.run_for(3s);
    original.thaw();
    EXPECT_TRUE(
        world.run_until([&] { return clone.peer().overlay.links.twins().problem().has_value(); }, 4min))
        << via;
    EXPECT_FALSE(original.peer().overlay.links.twins().problem());
    heal();
    clone.crash();
    original.crash();
    ASSERT_TRUE(converges_within(1min));
  }
}

INSTANTIATE_TEST_SUITE_P(, HiddenTwins,
                         testing::Combine(testing::Values(RoleSetting::Super, RoleSetting::Edge),
                                          testing::Values(RoleSetting::Edge), testing::Bool()));

class PowerCut : public Fleet {};

TEST_F(PowerCut, EveryNameResolvesSoonAfterAllPeersHaveStartedAtOnce) {
  world.network.delays = sim::uniform_delays(2ms);
  grow(20);
  for (int cut = 0; cut < 30; ++cut) {
    for (Machine& each : world.machines()) {
      each.crash();
      each.start();
    }
    ASSERT_TRUE(converges_within(10s)) << cut;
    world.run_for(1min);
  }
}

class OddNetwork : public DataFleet {
 protected:
  void expect_it_to_work(Machine& at) {
    ASSERT_TRUE(world.run_until([&] { return at.peer().ready(); }, 1min));
    for (int minute = 0; minute < 10; ++minute) {
      world.run_for(1min);
      EXPECT_TRUE(succeeded(send(machine(2), at.name(), "in")));
      EXPECT_TRUE(succeeded(send(at, "p2", "out")));
    }
    EXPECT_TRUE(at.peer().ready());
  }
};

TEST_F(OddNetwork, AHostOutsideASiteThatCannotBeDialledIsOfUse) {
  grow(8);
  Machine& outsider = prepare(RoleSetting::Auto);
  world.network.dial_barrier = [&](const sim::Station& from, const sim::Station& to) {
    return &from == &outsider && &to != &machine(0) && &to != &outsider;
  };
  outsider.start();
  expect_it_to_work(outsider);
}

TEST_F(OddNetwork, AHostThatHasFailedToDialThePrivateSuperPeersStaysOutWhenItIsPromoted) {
  defaults.spsa_enabled = true;
  defaults.spsa_min_super_peers = 3;
  world.network.dns = [this](const sim::Station& asker, const std::string& host) -> sim::Station* {
    return asker.number < 3 ? &machine(host == "10.0.0.1" ? 1 : 2) : nullptr;
  };
  start(RoleSetting::Super);
  for (const char* address : {"10.0.0.1", "10.0.0.2"}) {
    Machine& inside = prepare(RoleSetting::Super);
    inside.settings.advertise = *Address::parse(address);
    inside.start();
  }
  world.run_for(30s);
  Machine& outsider = start(RoleSetting::Auto);
  world.run_for(30s);
  Overlay& overlay = outsider.peer().overlay;
  const std::vector<Contact> inside = overlay.uplink.alternatives();
  ASSERT_EQ(inside.size(), 2U);
  for (const Contact& each : inside) overlay.links.check(each);
  const auto is_usable = [&](const Contact& each) { return overlay.links.usable(each); };
  ASSERT_TRUE(world.run_until([&] { return std::ranges::none_of(inside, is_usable); }, 1min));
  outsider.peer().membership.own.promote();
  world.run_for(5s);
  const std::string reason = outsider.peer().membership.own.role_reason();
  EXPECT_NE(reason.find("private network"), std::string::npos) << reason;
}

TEST_F(OddNetwork, AHostThatCouldOnceNotBeDialledFoundsTheRingWhenNobodyElseCan) {
  grow(1);
  Machine& firewalled = prepare(RoleSetting::Auto);
  firewalled.behind_nat = true;
  firewalled.start();
  Machine& edge = prepare(RoleSetting::Edge);
  edge.settings.join.push_back(firewalled.address());
  edge.start();
  world.run_for(1min);
  machine(0).crash();
  world.run_for(1min);
  firewalled.behind_nat = false;
  EXPECT_TRUE(world.run_until([&] { return edge.peer().ready(); }, 1min));
}

TEST_F(OddNetwork, AHostThatReachesOneSuperPeerOnlyEndsAsItsEdgePeer) {
  grow(8);
  Machine& outsider = prepare(RoleSetting::Auto);
  world.network.set_barrier([&](const sim::Station& from, const sim::Station& to) {
    return (&from == &outsider) != (&to == &outsider) && &from != &machine(0) && &to != &machine(0);
  });
  outsider.start();
  expect_it_to_work(outsider);
  EXPECT_FALSE(outsider.peer().overlay.ring.member());
}

}  // namespace
}  // namespace chordd::test
