#include "proto/messaging.pb.h"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

/// Two founders that know nothing of each other, so that only the test uses their link.
class TwoPeers : public Fleet {
 protected:
  static constexpr std::uint32_t test_kind = 9999;

  TwoPeers() : one(world.add({.vivaldi_enabled = false})), other(world.add({.vivaldi_enabled = false})) {
    for (Machine* each : {&one, &other}) {
      each->start();
      links(*each).on_kind(test_kind, [this, each](const Contact&, wire::Header&, const Payload& payload) {
        inbox[each].emplace_back(payload.view());
      });
      links(*each).lost.connect([this](PeerId) { ++losses; });
    }
    world.run_for(1s);
  }

  static Links& links(Machine& of) { return of.peer().overlay.links; }
  static const Contact& contact(Machine& of) { return of.peer().overlay.self.contact(); }

  static bool say(Machine& from, Machine& to, const std::string& text, bool data = false) {
    wire::Header header;
    header.set_kind(test_kind);
    header.set_data(data);
    return links(from).send(contact(to), header, Payload(text));
  }

  Hold watch() {
    Hold hold = links(one).hold(contact(other), Watch::Closely);
    world.run_for(10s);
    return hold;
  }

  Machine& one;
  Machine& other;
  int losses = 0;
};

TEST_F(TwoPeers, ALinkOpensOnDemandAndClosesWhenIdle) {
  say(one, other, "first");
  world.run_for(1s);
  EXPECT_EQ(links_between(one, other).size(), 1U);
  world.run_for(2min);
  EXPECT_EQ(links_between(one, other).size(), 0U);
  say(other, one, "second");
  world.run_for(1s);
  EXPECT_EQ(inbox[&other], Texts{"first"});
  EXPECT_EQ(inbox[&one], Texts{"second"});
  EXPECT_EQ(losses, 0);
}

TEST_F(TwoPeers, AFrameThatCrossesTheIdleCloseIsNotLost) {
  say(one, other, "opening");
  ASSERT_TRUE(world.run_until([&] { return !inbox[&other].empty(); }, 1s));
  ASSERT_TRUE(world.run_until([&] { return links(one).linked(other.id()) == nullptr; }, 2min, 1ms));
  say(other, one, "crossing");
  world.run_for(1s);
  EXPECT_EQ(inbox[&one], Texts{"crossing"});
}

TEST_F(TwoPeers, AGoodbyeDoesNotOvertakeTheBackground) {
  const Hold hold = watch();
  world.network.bytes_per_second = 125'000;
  wire::Header header;
  header.set_kind(test_kind);
  header.set_data(true);
  header.set_background(true);
  links(one).send(contact(other), header, Payload(std::string(limits::mib, 'x')));
  links(one).link_sessions().retire(links(one).linked(other.id())->active, wire::Goodbye::IDLE);
  world.run_for(1min);
  EXPECT_EQ(inbox[&other].size(), 1U);
}

TEST_F(TwoPeers, SimultaneousDialsEndInOneLinkAndLoseNothing) {
  for (Duration offset = -70ms; offset <= 70ms; offset += 5ms) {
    inbox.clear();
    for (int i = 0; i < 40; ++i) {
      world.scheduler.after(100ms + i * 5ms, [this, i] { say(one, other, std::to_string(i), i % 2 == 0); });
      world.scheduler.after(100ms + offset + i * 5ms,
                            [this, i] { say(other, one, std::to_string(i), i % 2 == 0); });
    }
    world.run_for(2s);
    EXPECT_EQ(links_between(one, other).size(), 1U) << offset.count();
    EXPECT_EQ(inbox[&one].size(), 40U) << offset.count();
    EXPECT_EQ(inbox[&other].size(), 40U) << offset.count();
    world.run_for(3min);
  }
  EXPECT_EQ(losses, 0);
}

TEST_F(TwoPeers, KeepAlivesMeasureTheRoundTripAndKeepAWatchedLinkOpen) {
  const Hold hold = watch();
  world.run_for(10min);
  EXPECT_EQ(links(one).linked(other.id())->failure_detector.rtt.smoothed(), 20ms);
  EXPECT_EQ(one.peer().env.counters.links_opened, 1U);
}

TEST_F(TwoPeers, ACrashIsNoticedAtOnce) {
  const Hold hold = watch();
  other.crash();
  EXPECT_TRUE(world.run_until([&] { return losses == 1; }, 100ms));
}

TEST_F(TwoPeers, SilenceIsNoticedAfterKeepAliveAndTimeoutAndOneByteRevives) {
  const Hold hold = watch();
  other.freeze();
  world.run_for(5s);
  EXPECT_EQ(losses, 0);
  world.run_for(5s);
  EXPECT_EQ(losses, 1);
  EXPECT_FALSE(links(one).usable(contact(other)));
  other.thaw();
  world.run_for(11ms);
  EXPECT_TRUE(links(one).usable(contact(other)));
}

TEST_F(TwoPeers, APeerThatWasFrozenItselfAccusesNobody) {
  const Hold hold = watch();
  links(one).check(contact(other));
  one.freeze();
  world.run_for(40s);
  one.thaw();
  world.run_for(10s);
  EXPECT_EQ(losses, 0);
}

TEST_F(TwoPeers, AResetLinkIsRedialledAndReportedAsInterruptedNotLost) {
  const Hold hold = watch();
  int interruptions = 0;
  links(one).interrupted.connect([&](PeerId) { ++interruptions; });
  links_between(one, other).front()->reset();
  world.run_for(1s);
  EXPECT_EQ(links_between(one, other).size(), 1U);
  EXPECT_EQ(interruptions, 1);
  EXPECT_EQ(losses, 0);
}

TEST_F(TwoPeers, ASlowHandshakeIsNotTakenForTheRoundTrip) {
  other.freeze();
  say(one, other, "opening");
  world.run_for(4s);
  other.thaw();
  world.run_for(1s);
  EXPECT_EQ(links(one).typical_rtt(), 20ms);
}

TEST_F(TwoPeers, AHandshakeThatSpannedAFreezeDoesNotStretchTheWaits) {
  const Hold hold = watch();
  Machine& third = world.add({.vivaldi_enabled = false});
  third.start();
  world.run_for(1s);
  third.freeze();
  links(one).link_sessions().dial(third.address(), [](const auto&) {});
  world.run_for(80s);
  third.thaw();
  ASSERT_TRUE(world.run_until([&] { return links(one).linked(third.id()) != nullptr; }, 1s, 1ms));
  EXPECT_LT(links(one).linked(third.id())->failure_detector.rtt.allowance(), 10s);
}

TEST_F(TwoPeers, NorDoASecondHandshakeAndTheFirstEchoThatSpannedTheSameFreeze) {
  links(one).link_sessions().dial(other.address(), [](const auto&) {});
  world.run_for(15ms);
  links(one).link_sessions().dial(other.address(), [](const auto&) {});
  ASSERT_TRUE(world.run_until([&] { return links(one).linked(other.id()) != nullptr; }, 1s, 1ms));
  one.freeze();
  world.run_for(80s);
  one.thaw();
  world.run_for(1ms);
  EXPECT_LT(links(one).typical_rtt(), 1s);
}

TEST_F(TwoPeers, AFirstEchoThatSpannedAFreezeIsSoonForgotten) {
  other.freeze();
  const Hold hold = links(one).hold(contact(other), Watch::Closely);
  say(one, other, "opening");
  world.run_for(3s);
  other.thaw();
  ASSERT_TRUE(world.run_until([&] { return links(one).linked(other.id()) != nullptr; }, 1s, 1ms));
  one.freeze();
  world.run_for(80s);
  one.thaw();
  world.run_for(1s);
  links(one).check(contact(other));
  world.run_for(10s);
  EXPECT_EQ(links(one).typical_rtt(), 20ms);
}

TEST_F(TwoPeers, APathThatTurnsSlowJustAfterTheHandshakeIsMeasuredAllTheSame) {
  const Hold hold = links(one).hold(contact(other), Watch::Closely);
  say(one, other, "opening");
  ASSERT_TRUE(world.run_until([&] { return links(one).linked(other.id()) != nullptr; }, 1s, 1ms));
  for (int echo = 0; echo < 3; ++echo) {
    links_between(one, other).at(0)->stall(3s);
    links(one).check(contact(other));
    world.run_for(3100ms);
  }
  EXPECT_GT(links(one).typical_rtt(), 500ms);
}

TEST_F(TwoPeers, AnOlderHelloThatComesLateChangesNothing) {
  const Hold hold = watch();
  wire::Hello hello;
  contact(one).encode(*hello.mutable_contact());
  hello.set_version(protocol_version);
  hello.set_run(one.peer().overlay.self.run());
  links(one).send(contact(other), hello);
  world.run_for(1s);
  EXPECT_TRUE(links(other).is_super(one.id()));
}

TEST_F(TwoPeers, ALinkWhoseFirstHelloIsOutdatedOpensAndChangesNothing) {
  const Hold hold = watch();
  const auto first = links_between(one, other).at(0);
  links(one).link_sessions().dial(other.address(), [](const auto&) {});
  ASSERT_TRUE(world.run_until([&] { return links_between(one, other).size() == 2; }, 1s, 1ms));
  for (const auto& link : links_between(one, other)) {
    if (link != first) link->stall(500ms);
  }
  Texts names;
  links(other).greeted.connect(
      [&](const Greeting& greeting) { names.push_back(greeting.contact.name.text()); });
  one.peer().overlay.self.set_name(*Name::parse("later"));
  world.run_for(2s);
  EXPECT_GE(names.size(), 2U);
  EXPECT_EQ(names, Texts(names.size(), "later"));
  EXPECT_EQ(links_between(one, other).size(), 1U);
}

TEST_F(TwoPeers, HearsayAboutASilentPeerDoesNotOutliveItsRevival) {
  const Hold hold = watch();
  other.freeze();
  world.run_for(15s);
  Contact stale = contact(other);
  stale.ring_id = stale.ring_id + 1;
  links(one).check(stale);
  other.behind_nat = true;
  other.thaw();
  world.run_for(1s);
  EXPECT_FALSE(links(one).usable(stale));
  EXPECT_TRUE(links(one).usable(contact(other)));
}

TEST_F(TwoPeers, TheTimeoutGrowsWithTheRoundTrip) {
  world.network.delays = sim::uniform_delays(4s);
  const Hold hold = watch();
  world.run_for(1min);
  losses = 0;
  world.run_for(30min);
  EXPECT_EQ(losses, 0);
  EXPECT_NE(links(one).linked(other.id()), nullptr);
}

TEST_F(TwoPeers, UpkeepOvertakesDataOnASaturatedLinkAndTheLinkIsKept) {
  world.network.bytes_per_second = 125'000;
  const Hold hold = watch();
  for (int i = 0; i < 8; ++i) say(one, other, std::string(limits::mib, 'x'), true);
  say(one, other, "urgent");
  world.run_for(300ms);
  EXPECT_EQ(inbox[&other], Texts{"urgent"});
  world.run_for(80s);
  EXPECT_EQ(inbox[&other].size(), 9U);
  EXPECT_EQ(losses, 0);
}

TEST_F(TwoPeers, WhatWaitsForAPeerIsBounded) {
  other.freeze();
  std::size_t taken = 0;
  for (int i = 0; i < 40; ++i) taken += say(one, other, std::string(limits::mib, 'x'), true) ? 1 : 0;
  EXPECT_EQ(taken, 15U);
  EXPECT_EQ(one.peer().env.counters.frames_dropped, 25U);
}

TEST_F(TwoPeers, UnknownKindsAreSkippedAndMalformedOnesCounted) {
  wire::Header header;
  header.set_kind(test_kind + 1);
  links(one).send(contact(other), header, {});
  links(one).send(contact(other), header_for<wire::Neighbours>(), Payload("\xff\xff"));
  say(one, other, "still here");
  world.run_for(1s);
  EXPECT_EQ(other.peer().env.counters.frames_skipped, 1U);
  EXPECT_EQ(other.peer().env.counters.frames_malformed, 1U);
  EXPECT_EQ(inbox[&other], Texts{"still here"});
}

TEST_F(TwoPeers, AHelloOfAnIncompatibleVersionEndsTheLink) {
  wire::Hello hello;
  contact(one).encode(*hello.mutable_contact());
  hello.set_version(protocol_version + 5);
  hello.set_features(0xff);
  hello.set_revision(100);
  hello.set_run(one.peer().overlay.self.run());
  links(one).send(contact(other), hello);
  world.run_for(1s);
  EXPECT_EQ(links_between(one, other).size(), 1U) << "a newer peer that still speaks this version is welcome";
  hello.set_oldest_version(protocol_version + 1);
  links(one).send(contact(other), hello);
  world.run_for(1s);
  EXPECT_EQ(links_between(one, other).size(), 0U);
  EXPECT_EQ(other.peer().env.counters.links_refused, 1U);
}

TEST_F(TwoPeers, AFirstHopMayNotSpeakForAnotherPeer) {
  wire::Header header = header_for<wire::Ping>();
  address_to(header, *other.peer().overlay.self.location());
  header.mutable_route()->set_from_peer_id(raw(one.id()) + 1);
  header.mutable_route()->set_hops(1);
  say(one, other, "opening");
  world.run_for(1s);
  links(one).send(contact(other), header, {});
  world.run_for(1s);
  EXPECT_EQ(other.peer().env.counters.frames_malformed, 1U);
}

}  // namespace
}  // namespace chordd::test
