#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using chord::NatFiltering;
using chord::NatMapping;

class Nat : public Fleet {
 protected:
  Nat() { defaults.link_direct = Settings().link_direct; }

  Machine& start_behind_nat(bool symmetric = false) {
    Machine& made = prepare(RoleSetting::Auto, &machine(world.machines().size() % 2));
    made.behind_nat = true;
    made.symmetric_nat = symmetric;
    made.start();
    world.run_for(15s);
    return made;
  }

  /// Numbered messages, of which none may be lost, doubled or overtaken.
  void chatter(Machine& from, Machine& to, int messages, Duration pause, std::size_t padding = 0) {
    for (int i = 0; i < messages; ++i) {
      sent[&to].push_back(std::to_string(sent[&to].size()) + std::string(padding, '.'));
      pending.push_back(post(from, to.name(), sent[&to].back()));
      world.run_for(pause);
    }
  }

  void expect_all_arrived_in_order() {
    for (const Pending& each : pending) ASSERT_TRUE(succeeded(await(each)));
    for (const auto& [to, texts] : sent) EXPECT_TRUE(inbox[to] == texts);
  }

  std::uint32_t hops(Machine& from, const Machine& to) {
    return complete<chord::Pong>([&](const auto& done) {
             from.peer().diagnostics.pinger.ping(*Recipient::parse(to.name()), 10s, done);
           })
        ->hops;
  }

  std::map<const Machine*, Texts> sent;
  std::vector<Pending> pending;
};

TEST_F(Nat, IsJudgedByTheSuperPeersAlone) {
  grow(3, 1);
  const chord::NatInfo open = machine(3).peer().describe_nat();
  EXPECT_EQ(std::pair(open.mapping, open.filtering), std::pair(NatMapping::None, NatFiltering::None));
  const chord::NatInfo stable = start_behind_nat().peer().describe_nat();
  EXPECT_EQ(std::pair(stable.mapping, stable.filtering),
            std::pair(NatMapping::Stable, NatFiltering::AddressAndPort));
  EXPECT_EQ(start_behind_nat(true).peer().describe_nat().mapping, NatMapping::Symmetric);
}

TEST_F(Nat, ASilentStunServerDelaysNothingAndTheSuperPeersStandIn) {
  grow(2);
  Machine& edge = prepare(RoleSetting::Edge);
  edge.settings.stun = {{"198.19.0.1", default_stun_port}};
  edge.start();
  EXPECT_TRUE(world.run_until([&] { return edge.peer().ready(); }, 500ms));
  EXPECT_TRUE(world.run_until([&] { return edge.peer().describe_nat().mapping == NatMapping::None; }, 10s));
}

TEST_F(Nat, OneSilentRoundChangesNoFindingButTwoDo) {
  defaults.nat_recheck = 1min;
  grow(2);
  Machine& edge = start_behind_nat();
  edge.udp_blocked = true;
  ASSERT_TRUE(world.run_until([&] { return edge.peer().describe_nat().udp == false; }, 2min));
  EXPECT_EQ(edge.peer().describe_nat().public_address, edge.address().host) << "as the dial-back saw it";
  edge.udp_blocked = false;
  ASSERT_TRUE(world.run_until([&] { return edge.peer().describe_nat().udp == true; }, 2min));
  for (int second = 0; second < 3600; ++second) {
    edge.udp_blocked = second % 100 == 0;
    world.run_for(1s);
    ASSERT_EQ(edge.peer().describe_nat().mapping, NatMapping::Stable) << second;
  }
}

TEST_F(Nat, WithAFifthOfTheProbesLostTheVerdictAndTheRoleStay) {
  defaults.nat_recheck = 10s;
  grow(3, 1);
  for (Machine& each : world.machines()) each.dials_lost = 0.2;
  const auto shaken = [&] {
    return truth.members().size() != 3 || std::ranges::any_of(world.machines(), [](const Machine& each) {
             return each.peer().nat.reachability.verdict() != true;
           });
  };
  EXPECT_FALSE(world.run_until(shaken, 2h, 500ms));
}

TEST_F(Nat, ASuperPeerThatCanNoLongerBeDialledLeavesTheRingAndComesBack) {
  defaults.nat_recheck = 1min;
  grow(4, 4);
  machine(0).behind_nat = true;
  ASSERT_TRUE(world.run_until([&] { return truth.members().size() == 3; }, 3min));
  EXPECT_TRUE(converges_within(10s));
  EXPECT_EQ(machine(0).peer().nat.reachability.verdict(), false);
  machine(0).behind_nat = false;
  EXPECT_TRUE(world.run_until([&] { return truth.members().size() == 4; }, 3min));
}

TEST_F(Nat, APeerThatRestartsWhileItIsDialledBackIsAnsweredAfterThatDial) {
  grow(1);
  Machine& hidden = prepare(RoleSetting::Auto);
  hidden.behind_nat = true;
  hidden.start();
  world.run_for(2s);
  ASSERT_FALSE(hidden.peer().nat.reachability.verdict());
  hidden.crash();
  hidden.behind_nat = false;
  hidden.start();
  EXPECT_TRUE(world.run_until([&] { return hidden.peer().nat.reachability.verdict() == true; }, 4s));
}

TEST_F(Nat, TheSettingOverridesTheDialBack) {
  grow(2);
  Machine& shy = prepare(RoleSetting::Auto);
  shy.settings.reachable = ReachableSetting::False;
  Machine& bold = prepare(RoleSetting::Edge);
  bold.settings.reachable = ReachableSetting::True;
  bold.behind_nat = true;
  shy.start();
  bold.start();
  world.run_for(1min);
  EXPECT_TRUE(shy.peer().ready() && !shy.peer().overlay.ring.member());
  EXPECT_EQ(bold.peer().nat.reachability.verdict(), true);
}

TEST_F(Nat, SteadyTrafficLeavesTheSuperPeersByTcpOrIce) {
  grow(2, 1);
  Machine& one = start_behind_nat();
  Machine& other = start_behind_nat();
  for (const auto& [from, to] :
       {std::pair(&machine(2), &one), std::pair(&other, &machine(2)), std::pair(&one, &other)}) {
    chatter(*from, *to, 300, 10ms);
    const std::uint64_t relayed = total(&Counters::frames_relayed);
    chatter(*from, *to, 300, 10ms);
    EXPECT_LT(total(&Counters::frames_relayed) - relayed, 10U);
    EXPECT_EQ(hops(*from, *to), 1U);
    EXPECT_EQ(from->peer().overlay.links.linked(to->id())->punched, from == &one);
  }
  EXPECT_TRUE(
      std::ranges::all_of(pending, [&](const Pending& each) { return static_cast<bool>(await(each)); }));
  EXPECT_TRUE(inbox[&other] == sent[&other]);
  world.run_for(3min);
  EXPECT_TRUE(links_between(one, other).empty());
}

TEST_F(Nat, TwoPeersThatAskEachOtherAtOnceGetOneLink) {
  grow(2);
  Machine& one = start_behind_nat();
  Machine& other = start_behind_nat();
  for (int i = 0; i < 30; ++i) {
    chatter(one, other, 1, 0s);
    chatter(other, one, 1, 100ms);
  }
  EXPECT_EQ(links_between(one, other).size(), 1U);
  expect_all_arrived_in_order();
}

TEST_F(Nat, ADirectLinkThatFailsInAnyWayCostsNoMessageAndNoOrder) {
  grow(2);
  Machine& one = start_behind_nat();
  Machine& other = start_behind_nat();
  const std::vector<std::function<void(sim::TcpLink&)>> faults{&sim::TcpLink::cut, &sim::TcpLink::reset,
                                                               [](sim::TcpLink& link) { link.stall(3s); }};
  for (const auto& fault : faults) {
    chatter(one, other, 3000, 25ms);
    ASSERT_EQ(hops(one, other), 1U);
    fault(*links_between(one, other).at(0));
    chatter(one, other, 60, 25ms);
    EXPECT_GE(inbox[&other].size(), sent[&other].size() - 2) << "the relay has taken over by now";
  }
  expect_all_arrived_in_order();
}

TEST_F(Nat, MulticastsAndMessagesToOneNameKeepTheirOrderBesideADirectLink) {
  grow(2, 3);
  Machine& from = machine(2);
  Machine& to = machine(3);
  for (int round = 0; round < 20; ++round) {
    chatter(from, to, 150, 25ms);
    ASSERT_EQ(hops(from, to), 1U);
    for (int i = 0; i < 3; ++i) {
      sent[&to].push_back(fmt::format("multicast {} {}", round, i));
      pending.push_back(post(from, Destination::multicast({"p3", "p4"}), sent[&to].back()));
      // Around the moment at which the traffic returns to the link.
      chatter(from, to, 100, 19ms + round * 100us);
    }
  }
  expect_all_arrived_in_order();
}

TEST_F(Nat, AMessageOnADirectLinkIsNotDeliveredAgainToTheRestartedRecipient) {
  grow(2, 2);
  chatter(machine(2), machine(3), 100, 25ms);
  ASSERT_EQ(hops(machine(2), machine(3)), 1U);
  const Pending last = post(machine(2), "p3", "last");
  ASSERT_TRUE(world.run_until([&] { return inbox[&machine(3)].back() == "last"; }, 1s, 1ms));
  links_between(machine(2), machine(3)).at(0)->reset();
  machine(3).crash();
  machine(3).start();
  EXPECT_TRUE(failed_with(await(last), ErrorCode::Unreachable));
  EXPECT_EQ(receivers_of("last").size(), 1U);
}

TEST_F(Nat, BulkStaysOffAPunchedLinkAndLightTrafficReturnsToIt) {
  grow(2);
  Machine& one = start_behind_nat();
  Machine& other = start_behind_nat();
  chatter(one, other, 100, 25ms);
  ASSERT_EQ(hops(one, other), 1U);
  chatter(one, other, 1000, 5ms, 20'000);
  EXPECT_GE(inbox[&other].size(), sent[&other].size() - 10) << "4 MB a second is more than the link carries";
  chatter(one, other, 200, 25ms);
  EXPECT_EQ(hops(one, other), 1U);
  expect_all_arrived_in_order();
}

TEST_F(Nat, APeerThatMovesWhileItsDirectLinkOpensIsStillReached) {
  grow(2, 2);
  for (int step = 0; step < 40; ++step) {
    chatter(machine(2), machine(3), 1, 1s);
    chatter(machine(2), machine(3), 2, 0s);
    world.run_for(step * 5ms);
    Uplink& uplink = machine(3).peer().overlay.uplink;
    uplink.move_to(uplink.alternatives().front());
    world.run_for(2s);
    chatter(machine(2), machine(3), 3, 2s);
    world.run_for(3min);
  }
  for (const Pending& each : pending) ASSERT_TRUE(succeeded(await(each)));
}

TEST_F(Nat, PeersThatCannotMeetStayRelayedAndSoonStopTrying) {
  grow(2);
  Machine& symmetric = start_behind_nat(true);
  Machine& also_symmetric = start_behind_nat(true);
  Machine& stable = start_behind_nat();
  chatter(symmetric, also_symmetric, 3600, 1s);
  chatter(stable, symmetric, 3600, 1s);
  EXPECT_EQ(symmetric.peer().env.counters.direct_attempts, 1U);
  EXPECT_EQ(stable.peer().env.counters.direct_attempts, 4U);
  EXPECT_EQ(total(&Counters::bundles_resent), 0U);
  expect_all_arrived_in_order();
}

}  // namespace
}  // namespace chordd::test
