#include "services/messaging/bundle.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using chord::Unheld;
using Receivers = std::multiset<const Machine*>;

class Messaging : public Fleet {
 protected:
  /// Sends a numbered message every 5 ms while the world runs, and checks that each arrives once.
  void expect_no_loss_during(Machine& from, Machine& to, const std::function<void()>& trouble) {
    std::vector<Pending> pending;
    inbox.clear();
    for (int i = 0; i < 400; ++i) {
      if (i == 50) trouble();
      pending.push_back(post(from, to.name(), std::to_string(i)));
      world.run_for(5ms);
    }
    for (const Pending& each : pending) EXPECT_TRUE(succeeded(await(each)));
    EXPECT_EQ(inbox[&to].size(), 400U);
    EXPECT_EQ(std::set(inbox[&to].begin(), inbox[&to].end()).size(), 400U);
  }
};

TEST_F(Messaging, AnyPeerReachesAnyOtherAndItselfByName) {
  grow(6, 6);
  for (Machine& from : world.machines()) {
    for (Machine& to : world.machines()) EXPECT_EQ(send(from, to.name(), from.name()).reached, 1U);
  }
  for (Machine& to : world.machines()) EXPECT_EQ(inbox[&to].size(), 12U);
}

TEST_F(Messaging, MessagesKeepTheirOrderFromTheFirstOn) {
  grow(20, 4);
  Texts sent;
  for (int i = 0; i < 500; ++i) {
    sent.push_back(std::to_string(i));
    post(machine(20), i % 7 == 0 ? Destination::multicast({"p23", "p" + std::to_string(i % 20)}) : "p23",
         sent.back());
    world.run_for(1ms);
  }
  world.run_for(5s);
  EXPECT_EQ(inbox[&machine(23)], sent);
}

TEST_F(Messaging, ALocationNeedsNoLookupAndBouncesOnceItIsStale) {
  grow(4, 2);
  const std::string location = machine(5).peer().overlay.self.location()->text();
  EXPECT_TRUE(succeeded(send(machine(4), location, "x")));
  machine(5).crash();
  world.run_for(1s);
  EXPECT_TRUE(failed_with(send(machine(4), location, "y"), ErrorCode::Unreachable, location));
}

TEST_F(Messaging, AKeyLeadsToTheSuccessorOfItsHash) {
  grow(16, 1);
  for (const char* key : {"a", "b", "c", "d", ""}) {
    EXPECT_TRUE(succeeded(send(machine(16), Destination::key(key), key)));
    EXPECT_EQ(receivers_of(key), Receivers{truth.owner(RingId::of(key))});
  }
}

TEST_F(Messaging, TheSenderChoosesWhatBecomesOfAMessageForAnUnheldId) {
  grow(16, 1);
  const Machine* before = truth.members()[4];
  const Machine* after = truth.members()[5];
  const std::uint64_t held = after->peer().overlay.self.ring_id().value;
  Machine& from = machine(16);
  EXPECT_TRUE(succeeded(send(from, Destination::ring_id(held, Unheld::Predecessor), "held")));
  EXPECT_TRUE(succeeded(send(from, Destination::ring_id(held - 1, Unheld::Predecessor), "predecessor")));
  EXPECT_TRUE(succeeded(send(from, Destination::ring_id(held - 1, Unheld::Successor), "successor")));
  EXPECT_TRUE(failed_with(send(from, Destination::ring_id(held - 1, Unheld::Bounce), "lost"),
                          ErrorCode::Unreachable));
  const chord::Receipt dropped = send(from, Destination::ring_id(held - 1, Unheld::Drop), "lost");
  EXPECT_TRUE(succeeded(dropped));
  EXPECT_EQ(dropped.reached, 0U);
  EXPECT_EQ(receivers_of("held"), Receivers{after});
  EXPECT_EQ(receivers_of("predecessor"), Receivers{before});
  EXPECT_EQ(receivers_of("successor"), Receivers{after});
  EXPECT_TRUE(receivers_of("lost").empty());
}

TEST_F(Messaging, AMulticastCrossesASharedLinkOnceAndNamesWhomItMissed) {
  grow(2, 21);
  Texts names{"nobody", "P3"};
  for (int i = 3; i < 23; i += 2) names.push_back("p" + std::to_string(i));
  const std::string payload(100'000, 'x');
  const chord::Receipt receipt = send(machine(2), Destination::multicast(names), payload);
  EXPECT_EQ(receipt.reached, 10U);
  EXPECT_TRUE(failed_with(receipt, ErrorCode::UnknownName, "nobody"));
  EXPECT_EQ(receivers_of(payload).size(), 10U);
  // Up, across, and down to each of ten; the rest is headers.
  EXPECT_EQ(world.network.data_bytes / payload.size(), 12U);
}

TEST_F(Messaging, WhatCannotBeDeliveredComesBackWithTheReason) {
  grow(3, 3);
  EXPECT_TRUE(failed_with(send(machine(3), "nobody", "x"), ErrorCode::UnknownName, "'nobody'"));
  machine(4).peer().messaging.mailbox.deliver = [](const Delivery&) { return Acceptance::NoListener; };
  EXPECT_TRUE(failed_with(send(machine(3), "p4", "x"), ErrorCode::NoListener, "'p4'"));
  machine(4).peer().messaging.mailbox.deliver = [](const Delivery&) { return Acceptance::Overloaded; };
  EXPECT_TRUE(failed_with(send(machine(3), "p4", "x"), ErrorCode::Overloaded, "'p4'"));
  EXPECT_TRUE(failed_with(send(machine(3), "p5", std::string(limits::mib + 1, 'x')), ErrorCode::TooLarge));
  machine(4).crash();
  EXPECT_TRUE(failed_with(send(machine(3), "p4", "x", 10s), ErrorCode::Unreachable, "'p4'"));
  machine(5).freeze();
  EXPECT_TRUE(failed_with(send(machine(3), "p5", "x", 1s), ErrorCode::TimedOut, "may or may not"));
}

TEST_F(Messaging, AMessageSentBeforeThePeerHasJoinedWaitsForIt) {
  prepare(RoleSetting::Super);
  Machine& early = start(RoleSetting::Edge);
  EXPECT_TRUE(failed_with(send(early, "p0", "x", 1s), ErrorCode::NotConnected));
  const Pending pending = post(early, "p0", "y");
  machine(0).start();
  EXPECT_TRUE(succeeded(await(pending)));
  EXPECT_EQ(inbox[&machine(0)], Texts{"y"});
}

TEST_F(Messaging, NothingIsLostOrDoubledWhenSuperPeersOnTheWayGo) {
  grow(10, 2);
  Machine& from = machine(10);
  Machine& to = machine(11);
  const auto super_of = [&](const Machine& edge) {
    return truth.owner(edge.peer().overlay.self.location()->ring_id);
  };
  for (Machine* edge : {&from, &to}) {
    expect_no_loss_during(from, to, [&] { super_of(*edge)->stop(); });
    expect_no_loss_during(from, to, [&] { super_of(*edge)->crash(); });
    expect_no_loss_during(from, to, [&] { super_of(*edge)->freeze(); });
    expect_no_loss_during(from, to, [&] { links_between(*edge, *super_of(*edge)).front()->reset(); });
  }
}

TEST_F(Messaging, AMessageThatMayHaveArrivedIsNotSentToTheNextIncarnation) {
  grow(2, 2);
  const Pending pending = post(machine(2), "p3", "once");
  ASSERT_TRUE(world.run_until([&] { return !inbox[&machine(3)].empty(); }, 1s, 1ms));
  machine(1).crash();  // With the receipt.
  machine(3).crash();
  machine(3).start();
  EXPECT_TRUE(failed_with(await(pending), ErrorCode::Unreachable, "restarted"));
  EXPECT_TRUE(succeeded(send(machine(2), "p3", "next")));
  EXPECT_EQ(inbox[&machine(3)], (Texts{"once", "next"}));
}

TEST_F(Messaging, AnOutdatedBindingDoesNotLetAMessageGoToALaterIncarnation) {
  struct Sender final : RecipientQueue::Owner {
    void transmit(std::uint64_t /*id*/, RecipientQueue& flow) override { sent_to.insert(flow.incarnation()); }
    void settle(std::uint64_t /*id*/, const RecipientQueue& /*flow*/, const Result<void>& result) override {
      fate = result;
    }
    void on_looked_up() override {}

    std::set<std::uint64_t> sent_to;
    Result<void> fate;
  } sender;
  grow(2);
  const Recipient ghost = *Recipient::parse("ghost");
  std::uint64_t version = 0;
  const auto bind = [&](std::uint64_t incarnation) {
    Peer& owner = machine(1).peer();
    wire::Bind question;
    *question.mutable_binding() =
        Binding{ghost.name, {}, *owner.overlay.self.location(), incarnation, ++version, false, 1min}.sign(
            owner.env.identity);
    owner.overlay.rpc.ask<wire::BindResult>(ghost.name.ring_id(), question, 1s, [](const auto&) {});
    world.run_for(2s);
  };
  bind(2);
  ASSERT_TRUE(succeeded(resolve(machine(0), "ghost")));
  bind(1);
  Peer& peer = machine(0).peer();
  const auto flow =
      std::make_shared<RecipientQueue>(peer.overlay, peer.naming.resolver, sender, "ghost", ghost);
  ASSERT_TRUE(flow->enqueue(7, false) && flow->incarnation() == 2);
  ASSERT_TRUE(world.run_until([&] { return !sender.sent_to.empty(); }, 2s));
  wire::Receipts stale;
  stale.set_incarnation(1);
  flow->on_fate(7, wire::FATE_STALE, stale);
  world.run_for(1ms);
  bind(3);
  world.run_for(5s);
  EXPECT_FALSE(sender.sent_to.contains(3));
  EXPECT_TRUE(failed_with(sender.fate, ErrorCode::Unreachable, "restarted"));
}

TEST_F(Messaging, AMessageLostOnTheWayToAnIncarnationLongGoneIsSentToTheNewOne) {
  grow(3, 2);
  ASSERT_TRUE(succeeded(send(machine(3), "p4", "first")));
  machine(4).crash();
  machine(4).settings.join = {machine(2).address()};
  machine(4).disk.save("known_peers", "");
  machine(4).start();
  world.run_for(30s);
  machine(1).freeze();
  EXPECT_TRUE(succeeded(send(machine(3), "p4", "second")));
}

TEST_F(Messaging, ARecipientThatCrashesWithAMessageUnderWayIsReportedLongBeforeTheTimeout) {
  grow(2, 2);
  ASSERT_TRUE(succeeded(send(machine(2), "p3", "first")));
  const Pending pending = post(machine(2), "p3", "second", 5min);
  world.run_for(25ms);
  machine(3).crash();
  world.run_for(15s);
  EXPECT_TRUE(failed_with(pending->value(), ErrorCode::Unreachable));
}

TEST_F(Messaging, ASenselessReceiptDoesNoHarm) {
  grow(2);
  const Pending pending = post(machine(0), Destination::ring_id(5, Unheld::Drop), "x", 1s);
  wire::Receipts receipts;
  receipts.set_run(machine(0).peer().overlay.self.run());
  receipts.add_ids(1);
  receipts.add_fates(wire::FATE_STALE);
  machine(1).peer().overlay.router.send(*machine(0).peer().overlay.self.location(), receipts);
  EXPECT_EQ(await(pending).reached, 0U);
}

TEST_F(Messaging, AStaleCacheCostsNoMessage) {
  grow(3, 2);
  ASSERT_TRUE(succeeded(send(machine(3), "p4", "first")));
  machine(4).crash();
  machine(4).start();
  world.run_for(1s);
  EXPECT_TRUE(succeeded(send(machine(3), "p4", "second")));
}

TEST_F(Messaging, ASlowLinkIsNotSwampedWithResends) {
  grow(2, 2);
  world.network.bytes_per_second = 125'000;
  std::vector<Pending> pending;
  pending.reserve(4);
  for (int i = 0; i < 4; ++i) pending.push_back(post(machine(2), "p3", std::string(limits::mib, 'x'), 2min));
  for (const Pending& each : pending) EXPECT_TRUE(succeeded(await(each)));
  EXPECT_EQ(total(&Counters::bundles_resent), 0U);
  EXPECT_EQ(total(&Counters::peers_timed_out), 0U);
}

TEST_F(Messaging, AStrainedListenerHoldsTheReceiptBackButNotForEver) {
  grow(2);
  machine(1).peer().messaging.mailbox.deliver = [](const Delivery&) { return Acceptance::Strained; };
  const Pending first = post(machine(0), "p1", "x");
  world.run_for(2s);
  EXPECT_FALSE(first->has_value());
  machine(1).peer().messaging.mailbox.resume(chord::default_channel);
  world.run_for(20ms);
  EXPECT_TRUE(succeeded(first->value()));
  EXPECT_TRUE(succeeded(send(machine(0), "p1", "y", 6s)));
}

TEST_F(Messaging, AReceiptThatIsBeingGatheredComesAsSoonAsAPromptOneWhenItIsAskedFor) {
  grow(1, 1);
  ASSERT_TRUE(succeeded(send(machine(1), "p0", "first")));
  Outbox& outbox = machine(1).peer().messaging.outbox;
  const auto time_of_receipt = [&](bool prompt, bool asked_for) {
    std::string bundle;
    append_to_bundle(bundle, "x");
    const Duration begun = world.now();
    const auto pending = std::make_shared<std::optional<chord::Receipt>>();
    outbox.send({"p0", chord::default_channel, Payload(bundle), 30s, prompt},
                [pending](const chord::Receipt& receipt) { *pending = receipt; });
    if (asked_for) outbox.ask_for_receipts();
    EXPECT_TRUE(succeeded(await(pending)));
    const Duration took = world.now() - begun;
    world.run_for(1s);
    return took;
  };
  const Duration prompt = time_of_receipt(true, false);
  EXPECT_GE(time_of_receipt(false, false), prompt + 10ms);
  EXPECT_LE(time_of_receipt(false, true), prompt + 1ms);
  EXPECT_EQ(inbox[&machine(0)].size(), 4U);
}

TEST_F(Messaging, APingMeasuresTheRoundTripAndThePath) {
  grow(2, 2);
  const auto ping = [&](const char* name) {
    return complete<chord::Pong>([&](const auto& done) {
      machine(2).peer().diagnostics.pinger.ping(*Recipient::parse(name), 10s, done);
    });
  };
  EXPECT_EQ(ping("p0")->hops, 1U);
  EXPECT_EQ(ping("p3")->hops, 3U);
  EXPECT_EQ(ping("p3")->rtt, 60ms);
  machine(3).crash();
  EXPECT_TRUE(failed_with(ping("p3"), ErrorCode::Unreachable, "'p3'"));
}

}  // namespace
}  // namespace chordd::test
