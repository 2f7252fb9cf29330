#include <algorithm>
#include <cmath>

#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using chord::EventKind;

class RingUpkeep : public Fleet {
 protected:
  double mean_hops_of_right_lookups(int lookups) {
    double hops = 0;
    for (int i = 0; i < lookups; ++i) {
      const RingId id{world.random.next()};
      Machine& from = *world.random.pick(truth.members());
      const auto found = complete<FoundOwner>(
          [&](const auto& done) { from.peer().overlay.lookup.find_owner(id, 10s, done); });
      EXPECT_TRUE(found && found->contact.id == truth.owner(id)->id());
      hops += found ? found->hops : 0;
    }
    return hops / lookups;
  }
};

TEST_F(RingUpkeep, AFleetStartedInOneInstantFormsOneOrderedRing) {
  for (int i = 0; i < 200; ++i) start(RoleSetting::Super);
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(RingUpkeep, RingsOfEverySmallSizeGrowAndShrink) {
  for (int size = 1; size <= 10; ++size) {
    start(RoleSetting::Super);
    ASSERT_TRUE(converges_within(2s)) << size;
  }
  for (std::size_t size = 10; size > 1; --size) {
    if (size % 2 == 0) {
      machine(size - 1).crash();
    } else {
      machine(size - 1).stop();
    }
    world.run_for(2s);
    ASSERT_TRUE(converges_within(0s)) << size;
  }
}

TEST_F(RingUpkeep, TheSuccessorListGrowsWithTheRing) {
  grow(256);
  double entries = 0;
  for (const Machine* member : truth.members()) {
    EXPECT_GE(member->peer().overlay.ring.successors().size(), 8U);
    entries += static_cast<double>(member->peer().overlay.ring.successors().size());
  }
  EXPECT_NEAR(entries / 256, 16, 2);
}

TEST_F(RingUpkeep, StabilisationSlowsDownInCalmAndSpeedsUpInChurn) {
  grow(10);
  world.run_for(10min);
  const Ring& ring = machine(0).peer().overlay.ring;
  EXPECT_EQ(ring.stabilize_period(), defaults.ring_stabilize_max);
  for (int i = 0; i < 100; ++i) {
    Machine& visitor = start(RoleSetting::Super);
    world.run_for(1s);
    visitor.stop();
  }
  EXPECT_LT(ring.stabilize_period(), defaults.ring_stabilize_max / 4);
}

TEST_F(RingUpkeep, AJoinerWithATakenIdDrawsAnotherAndRemembersIt) {
  grow(5);
  const RingId taken = machine(3).peer().overlay.self.ring_id();
  defaults.ring_id = taken;
  Machine& joiner = start(RoleSetting::Super);
  ASSERT_TRUE(converges_within(5s));
  EXPECT_EQ(machine(3).peer().overlay.self.ring_id(), taken);
  EXPECT_EQ(count_events(joiner, EventKind::DuplicateId), 1);

  const RingId drawn = joiner.peer().overlay.self.ring_id();
  joiner.crash();
  joiner.settings.ring_id.reset();
  joiner.start();
  ASSERT_TRUE(converges_within(5s));
  EXPECT_EQ(joiner.peer().overlay.self.ring_id(), drawn);
}

TEST_F(RingUpkeep, ManyJoinersWithOneIdAllFindAPlace) {
  defaults.ring_id = RingId{42};
  for (int i = 0; i < 12; ++i) start(RoleSetting::Super);
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(RingUpkeep, HealsWhenMoreAdjacentPeersDieThanTheListHolds) {
  defaults.ring_successors = 4;
  grow(40, 20);
  // The bootstrap peer is spared, since an edge peer may know none but those that die.
  std::vector<Machine*> members = truth.members();
  std::ranges::rotate(members, std::ranges::find(members, &machine(0)));
  for (std::size_t i = 5; i < 30; ++i) members[i]->crash();
  EXPECT_TRUE(converges_within(10s));
}

TEST_F(RingUpkeep, HealsWhenAdjacentPeersFreezeAndAgainWhenTheyResume) {
  grow(20, 10);
  const std::vector<Machine*> members = truth.members();
  for (std::size_t i = 5; i < 9; ++i) members[i]->freeze();
  EXPECT_TRUE(converges_within(20s));
  for (std::size_t i = 5; i < 9; ++i) members[i]->thaw();
  EXPECT_TRUE(converges_within(3s));
}

TEST_F(RingUpkeep, AnOlderSuccessorListThatComesLateChangesNothing) {
  grow(12);
  wire::Neighbours old;
  old.set_member(true);
  old.set_serial(1);
  const std::vector<Machine*> members = truth.members();
  members[1]->peer().overlay.links.send(members[0]->id(), old);
  world.run_for(11ms);
  EXPECT_TRUE(converges_within(0s));
}

TEST_F(RingUpkeep, AStragglerFromBeforeASuccessorsRestartDoesNotSilenceIt) {
  grow(6);
  const std::vector<Machine*> ring = truth.members();
  wire::Neighbours straggler;
  straggler.set_member(true);
  straggler.set_serial(1'000'000);
  ring[0]->peer().overlay.self.contact().encode(*straggler.mutable_predecessor());
  ring[1]->peer().overlay.links.send(ring[0]->peer().overlay.self.contact(), straggler);
  world.run_for(1s);
  EXPECT_TRUE(converges_within(40s));
}

TEST_F(RingUpkeep, APeerThatWakesTakesItsArcFromANewcomerAlthoughItsSuccessorSleeps) {
  grow(8);
  const std::vector<Machine*> ring = truth.members();
  for (const std::size_t each : {1U, 2U}) ring[each]->freeze();
  world.run_for(20s);
  defaults.ring_id = ring[2]->peer().overlay.self.ring_id() + 1;
  const Ring& newcomer = start(RoleSetting::Super, ring[5]).peer().overlay.ring;
  world.run_for(10s);
  ASSERT_TRUE(newcomer.owns(ring[1]->peer().overlay.self.ring_id()));
  ring[1]->thaw();
  world.run_for(500ms);
  EXPECT_FALSE(newcomer.owns(ring[1]->peer().overlay.self.ring_id()));
}

TEST_F(RingUpkeep, APeerThatItsSuccessorHasNotTakenAsksAgainSoon) {
  grow(6);
  world.run_for(10min);
  const std::vector<Machine*> ring = truth.members();
  ring[1]->freeze();
  for (const auto& link : links_between(*ring[1], *ring[0])) link->reset();
  ring[0]->peer().overlay.links.vacated(ring[1]->id());
  world.run_for(100ms);
  // Another asker takes its place in the successor's memory, and goes away.
  ring[4]->peer().overlay.links.send(ring[2]->peer().overlay.self.contact(), wire::Stabilize());
  world.run_for(100ms);
  ring[1]->crash();
  EXPECT_TRUE(converges_within(5s));
}

TEST_F(RingUpkeep, APredecessorThatHearsOfAJoinerBeforeTheJoinerDoesIsAnswered) {
  defaults.ring_pis = false;
  grow(4);
  world.run_for(10min);
  const Machine& successor = *truth.members()[1];
  world.network.delays = [&](std::size_t from, std::size_t to) -> Duration {
    return from == successor.number && to == 4 ? 100ms : 1ms;
  };
  Machine& joiner = prepare(RoleSetting::Super, truth.members()[0]);
  joiner.settings.ring_id = successor.peer().overlay.self.ring_id() - 1;
  joiner.start();
  ASSERT_TRUE(world.run_until([&] { return joiner.peer().overlay.ring.member(); }, 10s));
  world.run_for(50ms);
  EXPECT_TRUE(joiner.peer().overlay.ring.predecessor());
}

TEST_F(RingUpkeep, ALookupSentToAFrozenPeerIsAnsweredWithoutItsOriginsHelp) {
  grow(8);
  const std::vector<Machine*> members = truth.members();
  const RingId id = members[4]->peer().overlay.self.ring_id();
  bool answered = false;
  Machine& origin = start(RoleSetting::Edge, members[0]);
  world.run_for(1s);
  members[5]->peer().overlay.lookup.answered.connect(
      [&](const Caller& caller) { answered |= caller.peer == origin.id(); });
  members[4]->freeze();
  origin.peer().overlay.lookup.find_owner(id, 30s, [](const auto&) {});
  origin.freeze();
  EXPECT_TRUE(world.run_until([&] { return answered; }, 20s));
}

TEST_F(RingUpkeep, APeerWithoutAPredecessorTakesNoArcOfOneThatItHasJustHeard) {
  grow(8);
  const std::vector<Machine*> members = truth.members();
  members[5]->peer().overlay.links.check(members[3]->peer().overlay.self.contact());
  world.run_for(1s);
  members[3]->freeze();
  members[4]->crash();
  world.run_for(200ms);
  members[2]->peer().overlay.links.send(members[5]->peer().overlay.self.contact(), wire::Stabilize());
  world.run_for(200ms);
  EXPECT_FALSE(members[5]->peer().overlay.ring.owns(members[3]->peer().overlay.self.ring_id()));
}

TEST_F(RingUpkeep, RoutesCorrectlyWithASingleSuccessor) {
  defaults.ring_successors = 1;
  defaults.limits_super_peer_list = 0;
  grow(30);
  EXPECT_LT(mean_hops_of_right_lookups(100), 4);
}

TEST_F(RingUpkeep, AnIterativeLookupEndsAtTheOwnerAndStepsRoundAFrozenPeer) {
  defaults.ring_successors = 2;
  grow(64, 1);
  Machine& edge = machine(64);
  const auto walk = [&](RingId id) {
    return complete<std::vector<Visit>>([&](const auto& done) {
      edge.peer().overlay.lookup.walk(id, {*edge.peer().overlay.uplink.super_peer()}, 20s, done);
    });
  };
  RingId id;
  std::vector<Visit> visits;
  for (int tries = 0; visits.size() < 4 && tries < 100; ++tries) {
    id = RingId{world.random.next()};
    visits = *walk(id);
    ASSERT_EQ(visits.back().contact.id, truth.owner(id)->id());
  }
  truth.owner(visits.at(1).contact.ring_id)->freeze();
  const auto detour = walk(id);
  ASSERT_TRUE(succeeded(detour));
  EXPECT_FALSE(detour->at(1).answered);
  EXPECT_EQ(detour->back().contact.id, truth.owner(id)->id());
}

class LongLinkPolicies : public RingUpkeep, public testing::WithParamInterface<LongLinkSetting> {};

TEST_P(LongLinkPolicies, FindEveryOwnerInLogarithmicHops) {
  defaults.ring_long_links = GetParam();
  defaults.ring_successors = 2;
  grow(200);
  EXPECT_LT(mean_hops_of_right_lookups(300), 0.6 * std::log2(200));
}

INSTANTIATE_TEST_SUITE_P(Each, LongLinkPolicies,
                         testing::Values(LongLinkSetting::Fingers, LongLinkSetting::BothWays,
                                         LongLinkSetting::Symphony));

TEST_F(RingUpkeep, PeersWithDifferentLongLinksShareARingWithoutLoops) {
  defaults.ring_successors = 2;
  for (const auto policy : {LongLinkSetting::Fingers, LongLinkSetting::BothWays, LongLinkSetting::Symphony}) {
    defaults.ring_long_links = policy;
    grow(40);
  }
  EXPECT_LT(mean_hops_of_right_lookups(300), 6);
}

TEST_F(RingUpkeep, FingersFollowTheRingWithoutBeingPolled) {
  defaults.ring_long_links = LongLinkSetting::Fingers;
  grow(4);
  grow(60);
  for (const Machine* member : truth.members()) {
    const Overlay& overlay = member->peer().overlay;
    for (unsigned bit = 0; bit < 64; ++bit) {
      const PeerId owner = truth.owner(overlay.self.ring_id() + (std::uint64_t{1} << bit))->id();
      if (owner == member->id() || owner == overlay.ring.successors().front().id) continue;
      EXPECT_TRUE(contains(overlay.long_links.contacts(), owner)) << member->name() << " bit " << bit;
    }
  }
}

TEST_F(RingUpkeep, SymphonyCapsIncomingLinks) {
  defaults.ring_long_links = LongLinkSetting::Symphony;
  defaults.symphony_links = 2;
  defaults.symphony_both_ways = false;
  grow(150);
  world.run_for(1min);
  std::map<PeerId, int> incoming;
  std::size_t links = 0;
  for (const Machine* member : truth.members()) {
    for (const Contact& contact : member->peer().overlay.long_links.contacts()) ++incoming[contact.id];
    links += member->peer().overlay.long_links.contacts().size();
  }
  EXPECT_EQ(std::ranges::max_element(incoming, {}, [](const auto& entry) { return entry.second; })->second,
            4);
  EXPECT_GT(links, 270U);
}

TEST(Symphony, RedrawsItsLinksOnlyWhenTheRingHasDoubledOrHalved) {
  const Settings settings{.ring_long_links = LongLinkSetting::Symphony};
  Random random(1);
  const auto policy = LongLinkPolicy::make(settings, random);
  const auto targets = [&](double size) { return policy->targets({RingId{0}, RingId{1}, RingId{2}, size}); };
  const std::vector<RingId> first = targets(100);
  EXPECT_EQ(first.size(), 4U);
  EXPECT_EQ(targets(199), first);
  EXPECT_EQ(targets(51), first);
  const std::vector<RingId> second = targets(200);
  EXPECT_NE(second, first);
  EXPECT_NE(targets(100), second);
}

}  // namespace
}  // namespace chordd::test
