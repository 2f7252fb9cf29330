#include "support/fleet.hpp"

namespace chordd::test {
namespace {

class Broadcast : public Fleet {
 protected:
  static RingId ring_id(const Machine& of) { return of.peer().overlay.self.location()->ring_id; }

  template <class Condition>
  std::multiset<const Machine*> others_where(const Machine& sender, Condition condition) {
    auto others = all_but(sender);
    std::erase_if(others, [&](const Machine* each) { return !condition(*each); });
    return others;
  }
};

TEST_F(Broadcast, ReachesEveryOtherPeerOnceWithOneMessageLessThanThereAreSuperPeers) {
  grow(50, 30);
  for (Machine* sender : {&machine(7), &machine(60)}) {
    const std::uint64_t before = total(&Counters::broadcasts_forwarded);
    const chord::Receipt receipt = send(*sender, Destination::all(), sender->name());
    EXPECT_TRUE(succeeded(receipt));
    EXPECT_EQ(receipt.reached, 79U);
    EXPECT_EQ(receivers_of(sender->name()), all_but(*sender));
    EXPECT_EQ(total(&Counters::broadcasts_forwarded) - before, 49U);
  }
}

TEST_F(Broadcast, KeepsToItsScope) {
  grow(12, 24);
  for (Machine* from : {&machine(3), &machine(20)}) {
    inbox.clear();
    const RingRange range{ring_id(*truth.members()[10]), ring_id(*truth.members()[2])};
    EXPECT_TRUE(succeeded(send(*from, Destination::supers(), "supers")));
    EXPECT_TRUE(succeeded(send(*from, Destination::local(), "local")));
    EXPECT_TRUE(succeeded(send(*from, Destination::range(range.first.value, range.last.value), "range")));
    EXPECT_EQ(send(*from, Destination::range(range.last.value + 1, range.last.value + 2), "empty").reached,
              0U);
    EXPECT_EQ(receivers_of("supers"), others_where(*from, [](const Machine& it) { return it.number < 12; }));
    EXPECT_EQ(receivers_of("local"),
              others_where(*from, [&](const Machine& it) { return ring_id(it) == ring_id(*from); }));
    EXPECT_EQ(receivers_of("range"),
              others_where(*from, [&](const Machine& it) { return range.contains(ring_id(it)); }));
    EXPECT_TRUE(receivers_of("empty").empty());
  }
}

TEST_F(Broadcast, WithALimitReachesExactlySoMany) {
  grow(6, 12);
  for (Machine* from : {&machine(1), &machine(10)}) {
    for (std::uint32_t limit = 1; limit < 20; ++limit) {
      inbox.clear();
      EXPECT_EQ(send(*from, Destination::limit(limit), "x").reached, std::min(limit, 17U));
      EXPECT_EQ(inbox.size(), std::min(limit, 17U));
      EXPECT_FALSE(inbox.contains(from));
    }
  }
}

TEST_F(Broadcast, HandsTheRangeOfADeadFingerToOthers) {
  grow(64);
  const std::vector<Contact> fingers = machine(0).peer().overlay.long_links.contacts();
  for (std::size_t i = 0; i < fingers.size(); ++i) {
    Machine& finger = *truth.owner(fingers[i].ring_id);
    if (i % 2 == 0) {
      finger.crash();
    } else {
      finger.freeze();
    }
  }
  EXPECT_TRUE(succeeded(send(machine(0), Destination::all(), "x", 60s)));
  EXPECT_EQ(receivers_of("x"), all_but(machine(0)));
}

TEST_F(Broadcast, IsDeliveredOnceThoughRelaysDieHalfWay) {
  grow(64);
  const Pending pending = post(machine(0), Destination::all(), "x");
  world.run_for(15ms);
  for (const Machine* relay : receivers_of("x")) machine(relay->number).crash();
  inbox.clear();
  EXPECT_TRUE(succeeded(await(pending)));
  EXPECT_EQ(receivers_of("x"), all_but(machine(0)));
  EXPECT_GT(total(&Counters::duplicates_suppressed), 0U);
}

TEST_F(Broadcast, OfAnEdgePeerSurvivesTheLossOfItsSuperPeer) {
  grow(5, 1);
  machine(0).freeze();
  EXPECT_TRUE(succeeded(send(machine(5), Destination::all(), "x")));
  EXPECT_EQ(receivers_of("x"), all_but(machine(5)));
}

TEST_F(Broadcast, ReachesTheEdgePeersOfAFailedSuperPeerOnceTheyHaveMoved) {
  grow(4, 8);
  machine(0).freeze();
  EXPECT_TRUE(succeeded(send(machine(1), Destination::all(), "x")));
  ASSERT_TRUE(converges_within(5s));
  EXPECT_EQ(receivers_of("x"), all_but(machine(1)));
  const Machine& latecomer = start(RoleSetting::Edge, &machine(2));
  world.run_for(2s);
  EXPECT_FALSE(inbox.contains(&latecomer));
}

TEST_F(Broadcast, SaysSoIfPartOfTheNetworkDoesNotConfirmInTime) {
  grow(8);
  machine(3).freeze();
  EXPECT_TRUE(failed_with(send(machine(0), Destination::all(), "x", 2s), ErrorCode::TimedOut, "not all"));
}

}  // namespace
}  // namespace chordd::test
