#include "support/fleet.hpp"

namespace chordd::test {
namespace {

class Naming : public Fleet {
 protected:
  Machine& start_named(const std::string& name, const Machine* via = nullptr) {
    Machine& made = prepare(RoleSetting::Edge, via);
    made.settings.name = *Name::parse(name);
    made.start();
    world.run_for(2s);
    return made;
  }

  Result<void> rename(Machine& who, const std::string& name) {
    return complete<void>(
        [&](const auto& done) { who.peer().naming.lease.rename(*Name::parse(name), 10s, done); });
  }

  /// The owner of the name's hash, and then its successors.
  Machine& holder(const std::string& name, std::size_t rank = 0) {
    Machine* found = truth.owner(Name::parse(name)->ring_id());
    for (; rank > 0; --rank) found = truth.owner(found->peer().overlay.self.ring_id() + 1);
    return *found;
  }

  PeerId owner_of(const std::string& name) {
    const auto binding = resolve(*truth.members().front(), name);
    return binding ? binding->location.peer : PeerId::None;
  }
};

TEST_F(Naming, ABindingIsHeldByTheOwnerOfItsHashAndTheNextTwo) {
  grow(10);
  const Machine& alice = start_named("Alice");
  EXPECT_EQ(owner_of("aLiCe"), alice.id());
  for (std::size_t rank = 0; rank < 10; ++rank) {
    EXPECT_EQ(holder("alice", rank).peer().naming.registry.table().find(*Name::parse("alice")) != nullptr,
              rank < 3)
        << rank;
  }
}

TEST_F(Naming, ASecondKeyIsRefusedAndTheOwnerIsUndisturbed) {
  grow(4);
  Machine& owner = start_named("alice");
  Machine& second = start_named("ALICE");
  world.run_for(10min);
  EXPECT_TRUE(failed_with(*second.peer().problem(), ErrorCode::NameTaken,
                          owner.peer().env.identity.public_key().fingerprint()));
  EXPECT_EQ(count_events(second, chord::EventKind::NameConflict), 1);
  EXPECT_TRUE(failed_with(send(second, "p0", "forged"), ErrorCode::NameTaken));
  EXPECT_TRUE(succeeded(send(machine(1), "alice", "x")));
  EXPECT_EQ(receivers_of("x"), std::multiset<const Machine*>{&owner});
}

TEST_F(Naming, ALeaseOutlivesACrashButNotAnOrderlyLeave) {
  grow(4);
  start_named("alice").crash();
  Machine& second = start_named("alice");
  world.run_for(80s);
  EXPECT_FALSE(second.peer().ready());
  world.run_for(20s);
  EXPECT_TRUE(second.peer().ready());
  second.stop();
  world.run_for(1s);
  EXPECT_TRUE(failed_with(resolve(machine(0), "alice"), ErrorCode::UnknownName));
  EXPECT_TRUE(start_named("alice").peer().ready());
}

TEST_F(Naming, TheSameKeyMovesItsNameAtOnceEvenFromAnOldBackup) {
  grow(4);
  Machine& alice = start_named("alice");
  for (int i = 0; i < 3; ++i) {
    alice.crash();
    if (i == 2) alice.disk = StateStore();
    alice.start();
    EXPECT_TRUE(converges_within(1s)) << i;
  }
}

/// Its parameter is the rank of the holder that the late copy reaches.
class LateCopy : public Naming, public testing::WithParamInterface<std::size_t> {};

TEST_P(LateCopy, OfABindingFromBeforeAReinstallDoesNotKeepTheName) {
  defaults.naming_lease = 1h;
  grow(10);
  Machine& alice = start_named("alice", &holder("alice", 6));
  alice.crash();
  alice.start();
  ASSERT_TRUE(converges_within(2s));
  wire::CopyLeases late;
  const LeaseTable& table = holder("alice").peer().naming.registry.table();
  table.encode(*table.find(*Name::parse("alice")), *late.add_leases());

  alice.crash();
  for (int i = 0; i < 3; ++i) holder("alice").crash();
  alice.disk = StateStore();
  alice.start();
  world.run_for(10s);
  ASSERT_TRUE(converges_within(1s));

  const Contact receiver = holder("alice", GetParam()).peer().overlay.self.contact();
  holder("alice", 2).peer().overlay.links.send(receiver, late);
  world.run_for(2s);
  for (std::size_t rank = 0; rank < 3; ++rank) {
    const Lease* lease = holder("alice", rank).peer().naming.registry.table().find(*Name::parse("alice"));
    ASSERT_NE(lease, nullptr) << rank;
    EXPECT_EQ(lease->binding.incarnation, alice.peer().naming.lease.incarnation()) << rank;
  }
}

INSTANTIATE_TEST_SUITE_P(AtTheOwnerAndAtItsSuccessor, LateCopy, testing::Values(0U, 1U));

TEST_F(Naming, ALeaseIsNotOpenToOthersWhenTwoOfItsHoldersCrash) {
  grow(10);
  Machine& alice = start_named("alice", &holder("alice", 5));
  const Machine& via = holder("alice", 6);
  alice.freeze();
  holder("alice").crash();
  holder("alice").crash();
  EXPECT_FALSE(start_named("alice", &via).peer().ready());
  EXPECT_EQ(owner_of("alice"), alice.id());
}

TEST_F(Naming, ANameIsBoundAgainAtOnceWhenAllItsHoldersCrash) {
  grow(12);
  const Machine& alice = start_named("alice", &holder("alice", 8));
  for (int i = 0; i < 4; ++i) holder("alice").crash();
  const Duration begun = world.now();
  EXPECT_EQ(owner_of("alice"), alice.id());
  EXPECT_LT(world.now() - begun, 2s);
}

TEST_F(Naming, NamesAreHandedToJoinersWithoutTheirOwnersHelp) {
  defaults.naming_lease = 1h;
  grow(2, 20);
  for (int i = 0; i < 30; ++i) start(RoleSetting::Super);
  EXPECT_TRUE(converges_within(5s));
}

TEST_F(Naming, RenamingFreesTheOldNameAndIsRemembered) {
  grow(3);
  Machine& alice = start_named("alice");
  ASSERT_TRUE(succeeded(send(machine(1), "alice", "caches the binding")));
  EXPECT_TRUE(failed_with(rename(alice, "P1"), ErrorCode::NameTaken));
  EXPECT_TRUE(rejected(rename(alice, std::string(32, 'a')), "fingerprint"));
  EXPECT_EQ(owner_of("alice"), alice.id());

  ASSERT_TRUE(succeeded(rename(alice, "alicia")));
  EXPECT_TRUE(failed_with(send(machine(1), "alice", "x"), ErrorCode::UnknownName));
  alice.crash();
  alice.settings.name.reset();
  alice.start();
  world.run_for(1s);
  EXPECT_TRUE(succeeded(send(machine(1), "alicia", "x")));
}

TEST_F(Naming, ALeaseMadeLongByOneSlowMomentIsRenewedAtTheUsualPace) {
  defaults.vivaldi_enabled = false;
  grow(3, 1);
  const auto lease = [&] { return *holder("p3").peer().naming.registry.table().find(*Name::parse("p3")); };
  Links& links = machine(3).peer().overlay.links;
  ASSERT_TRUE(world.run_until(
      [&] {
        links.set_far_rtt(10s);
        return lease().binding.lease > 5min;
      },
      10min));
  links.set_far_rtt({});
  EXPECT_TRUE(world.run_until([&] { return lease().binding.lease == defaults.naming_lease; }, 40s));
}

TEST_F(Naming, AFingerprintPinsTheKey) {
  grow(2);
  const std::string fingerprint = start_named("alice").peer().env.identity.public_key().fingerprint();
  EXPECT_TRUE(succeeded(send(machine(0), "alice@" + fingerprint, "x")));
  EXPECT_TRUE(failed_with(send(machine(0), "alice@" + std::string(32, '0'), "y"), ErrorCode::WrongIdentity,
                          fingerprint));
}

TEST_F(Naming, AForgedBindingIsIgnored) {
  grow(3);
  Machine& alice = start_named("alice");
  wire::Bind bind;
  *bind.mutable_binding() = holder("alice").peer().naming.registry.table().find(*Name::parse("alice"))->proof;
  wire::Binding fields;
  ASSERT_TRUE(parse(fields, bind.binding().binding()));
  fields.set_version(fields.version() + 1);
  fields.set_released(true);
  bind.mutable_binding()->set_binding(fields.SerializeAsString());
  const auto answer = complete<wire::BindResult>([&](const auto& done) {
    alice.peer().overlay.rpc.ask<wire::BindResult>(Name::parse("alice")->ring_id(), bind, 1s, done);
  });
  EXPECT_TRUE(failed_with(answer, ErrorCode::TimedOut));
  EXPECT_EQ(owner_of("alice"), alice.id());
}

TEST_F(Naming, AfterAPartitionTheOlderClaimStands) {
  grow(8);
  Machine& elder = start_named("alice");
  Machine& younger = prepare(RoleSetting::Edge, &machine(7));
  younger.settings.name = elder.settings.name;
  isolate({&machine(4), &machine(5), &machine(6), &machine(7), &younger});
  world.run_for(5min);
  younger.start();
  world.run_for(5min);
  ASSERT_TRUE(younger.peer().ready());
  heal();
  world.run_for(1min);
  EXPECT_EQ(owner_of("alice"), elder.id());
  EXPECT_TRUE(elder.peer().ready());
  EXPECT_TRUE(failed_with(younger.peer().problem().value(), ErrorCode::NameTaken, "alice"));
}

TEST_F(Naming, AFullRegistryRefusesClearly) {
  defaults.limits_names = 2;
  grow(1, 1);
  EXPECT_TRUE(failed_with(start_named("third").peer().problem().value(), ErrorCode::Overloaded, "no room"));
}

}  // namespace
}  // namespace chordd::test
