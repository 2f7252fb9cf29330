#include <gmock/gmock.h>

#include <cstdlib>

#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

/// Four super peers and four edge peers, of which p0 has the authority, and the network key admits nobody.
class Members : public Fleet {
 protected:
  void convert() {
    grow(4, 4);
    Administration& administration = machine(0).peer().members.administration;
    administration.keep_secret = [this](const std::string& made) {
      secret = made;
      return Result<void>();
    };
    ASSERT_TRUE(succeeded(complete<void>([&](const auto& done) { administration.init(10s, done); })));
    world.run_for(1s);
    ASSERT_TRUE(
        succeeded(complete<void>([&](const auto& done) { administration.enforce(false, 10s, done); })));
    world.run_for(1s);
    for (Machine& each : world.machines()) each.has_network_key = false;
  }

  static bool knows(Machine& at, const Machine& revoked) {
    return at.peer().overlay.roster.is_revoked(revoked.id());
  }

  void send_as(Machine& from, const Machine& to, const std::string& claimed_name, std::uint32_t hops) {
    wire::Envelope envelope;
    envelope.set_id(++ids_made);
    envelope.set_from(claimed_name);
    wire::Header header = header_for<wire::Envelope>();
    header.set_meta(envelope.SerializeAsString());
    address_to(header, *to.peer().overlay.self.location());
    header.mutable_route()->set_from_peer_id(raw(from.id()));
    header.mutable_route()->set_hops(hops);
    std::string bundle;
    append_to_bundle(bundle, claimed_name);
    from.peer().overlay.links.send(*from.peer().overlay.uplink.super_peer(), header, Payload(bundle));
    world.run_for(1s);
  }

  std::string secret;
  std::uint64_t ids_made = 0;
};

TEST_F(Members, AnEdgePeerCannotSendUnderAnotherName) {
  convert();
  send_as(machine(5), machine(6), "p7", 1);
  send_as(machine(5), machine(6), "p7", 2);
  send_as(machine(5), machine(6), "p5", 1);
  EXPECT_THAT(inbox[&machine(6)], testing::ElementsAre("p5"));
}

TEST_F(Members, ANameStaysWithItsMemberWhileThatIsOff) {
  convert();
  machine(5).stop();
  world.run_for(10min);
  EXPECT_TRUE(failed_with(complete<void>([&](const auto& done) {
                            machine(6).peer().naming.lease.rename(*Name::parse("p5"), 10s, done);
                          }),
                          ErrorCode::NameTaken));
  machine(5).start();
  ASSERT_TRUE(converges_within(30s));
  EXPECT_TRUE(send(machine(6), "p5", "welcome back"));
}

/// Each seed revokes one peer amid partitions, crashes and restarts, while all send to it and it sends to
/// all.
class Revoking : public Members {
 public:
  void TestBody() override {}

  void play(std::uint64_t seed) {
    convert();
    Random random(seed);
    Machine& outcast = machine(1 + random.below(7));
    watch_deliveries(outcast);
    const std::uint64_t revoke_at = random.below(8);
    for (std::uint64_t step = 0; step < 12; ++step) {
      if (step == revoke_at) revoke(outcast);
      disturb(random);
      exchange_with(outcast);
      world.run_for(random.between(1ms, 6s));
    }
    heal();
    for (Machine& each : world.machines()) each.start();
    const auto all_know = [&] {
      return std::ranges::all_of(world.machines(),
                                 [&](Machine& each) { return &each == &outcast || knows(each, outcast); });
    };
    ASSERT_TRUE(world.run_until(all_know, 3min, 100ms));
    world.run_for(1s);
    inbox.clear();
    exchange_with(outcast);
    world.run_for(10s);
    EXPECT_THAT(inbox[&outcast], testing::IsEmpty());
    for (Machine& each : world.machines()) EXPECT_EQ(each.peer().overlay.links.linked(outcast.id()), nullptr);
    outcast.crash();
    ASSERT_TRUE(converges_within(3min));
    EXPECT_TRUE(failed_with(resolve(machine(0), outcast.name()), ErrorCode::UnknownName));
  }

 private:
  void revoke(const Machine& outcast) {
    machine(0).start();
    Administration& administration = machine(0).peer().members.administration;
    ASSERT_TRUE(succeeded(administration.take_authority(secret)));
    ASSERT_TRUE(succeeded(administration.revoke(*Recipient::parse(outcast.name()))));
    world.run_for(10ms);
  }

  void disturb(Random& random) {
    Machine& chosen = machine(random.below(8));
    const std::uint64_t kind = random.below(5);
    if (kind == 0) heal();
    if (kind == 1) chosen.crash();
    if (kind == 2) machine(random.below(8)).start();
    if (kind < 3) return;
    std::set<const Machine*> side;
    for (Machine& each : world.machines()) {
      if (random.below(2) == 0) side.insert(&each);
    }
    isolate(side);
  }

  /// The text says whether its sender knew of the revocation.
  void exchange_with(Machine& outcast) {
    for (Machine& each : world.machines()) {
      if (&each == &outcast || !each.started()) continue;
      post(each, outcast.name(), knows(each, outcast) ? "informed" : "unaware", 5s);
      if (outcast.started()) post(outcast, each.name(), "outcast", 5s);
    }
    if (outcast.started()) post(outcast, Destination::all(), "outcast", 5s);
  }

  void watch_deliveries(Machine& outcast) {
    const auto watch = [this, &outcast](Machine& at) {
      at.peer().messaging.mailbox.deliver = [this, &outcast, &at](const Delivery& delivery) {
        for_each_in_bundle(delivery.bundle.view(), [&](std::string_view text) {
          inbox[&at].emplace_back(text);
          EXPECT_NE(text, "informed");
          EXPECT_FALSE(text == "outcast" && &at != &outcast && knows(at, outcast)) << at.name();
        });
        return Acceptance::Taken;
      };
    };
    world.started.connect(watch);
    for (Machine& each : world.machines()) watch(each);
  }
};

TEST(Revocation, ARevokedKeyGetsNothingThroughPartitionsAndRestarts) {
  const char* wanted = std::getenv("CHORD_REVOCATION_SEEDS");
  const std::uint64_t seeds = parse_unsigned(wanted != nullptr ? wanted : "40").value();
  // In these two, an informed peer sends by way of one that is not.
  std::vector<std::uint64_t> all{453, 846};
  for (std::uint64_t seed = 1; seed <= seeds; ++seed) all.push_back(seed);
  for (const std::uint64_t seed : all) {
    SCOPED_TRACE(fmt::format("seed {}", seed));
    Revoking().play(seed);
  }
}

}  // namespace
}  // namespace chordd::test
