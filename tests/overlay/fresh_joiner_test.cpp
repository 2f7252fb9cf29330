#include <algorithm>

#include "support/fleet.hpp"

namespace chordd::test {
namespace {

/// A joiner has just entered. Its predecessor has heard of it, but is still dialling it.
class FreshJoiner : public Fleet {
 protected:
  void SetUp() override {
    defaults.ring_pis = false;
    grow(5);
    world.run_for(10min);
    predecessor = truth.members()[0];
    successor = truth.members()[1];
    next = truth.members()[2];
  }

  /// Starts or restarts the joiner just before the successor, and far from all the others.
  void enter(Machine& joiner) {
    world.network.delays = [this, &joiner](std::size_t from, std::size_t to) -> Duration {
      const auto involves = [&](const Machine& one) { return from == one.number || to == one.number; };
      return involves(joiner) && !involves(*successor) ? 100ms : 1ms;
    };
    joiner.crash();
    joiner.settings.join = {successor->address()};
    joiner.settings.ring_id = successor->peer().overlay.self.ring_id() - 1;
    joiner.start();
    EXPECT_TRUE(world.run_until([&] { return joiner.peer().overlay.ring.member(); }, 10s, 1ms));
    world.run_for(5ms);
  }

  Machine& enter_new_host() {
    Machine& joiner = prepare(RoleSetting::Super);
    enter(joiner);
    return joiner;
  }

  const std::vector<Contact>& successor_list() { return predecessor->peer().overlay.ring.successors(); }

  /// Returns the peer that the predecessor turns to first.
  Contact crash_successor() {
    const PeerId crashed = successor->id();
    successor->crash();
    EXPECT_TRUE(world.run_until([&] { return successor_list().at(0).id != crashed; }, 1s, 1ms));
    return successor_list().at(0);
  }

  Machine* predecessor = nullptr;
  Machine* successor = nullptr;
  Machine* next = nullptr;
};

TEST_F(FreshJoiner, KeepsItsArcWhenItsSuccessorGoes) {
  const RingId place = enter_new_host().peer().overlay.self.ring_id();
  successor->crash();
  EXPECT_FALSE(world.run_until([&] { return next->peer().overlay.ring.owns(place); }, 5s, 1ms));
  EXPECT_TRUE(converges_within(5s));
}

TEST_F(FreshJoiner, IsPassedOverWhenItDiesWithItsSuccessor) {
  enter_new_host().crash();
  successor->crash();
  EXPECT_TRUE(converges_within(5s));
}

TEST_F(FreshJoiner, IsGivenUpWhenItFreezesAndItsSuccessorGoes) {
  enter_new_host().freeze();
  successor->crash();
  EXPECT_TRUE(converges_within(20s));
}

TEST_F(FreshJoiner, IsTurnedToThoughItIsStillListedAtItsOldPlace) {
  Machine& mover = *truth.members()[3];
  const RingId old_place = mover.peer().overlay.self.ring_id();
  enter(mover);
  ASSERT_EQ(std::ranges::count(successor_list(), old_place, &Contact::ring_id), 1);

  EXPECT_EQ(crash_successor().ring_id, mover.peer().overlay.self.ring_id());
  EXPECT_EQ(std::ranges::count(successor_list(), mover.id(), &Contact::id), 1);
  EXPECT_TRUE(converges_within(5s));
}

TEST_F(FreshJoiner, IsForgottenOnceItSaysThatItIsNoMember) {
  Machine& joiner = enter_new_host();
  successor->freeze();
  joiner.crash();
  joiner.settings.role = RoleSetting::Edge;
  joiner.start();
  world.run_for(1s);

  EXPECT_EQ(crash_successor().id, next->id());
  EXPECT_TRUE(converges_within(20s));
}

}  // namespace
}  // namespace chordd::test
