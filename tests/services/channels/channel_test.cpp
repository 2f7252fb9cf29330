#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using chord::Receipt;

/// Four super peers, and the edge peers p4 to p7, one at each.
class Channel : public Fleet {
 protected:
  void SetUp() override { grow(4, 4); }

  static SendRequest outgoing(const Destination& to, const std::string& text) {
    std::string bundle;
    append_to_bundle(bundle, text);
    return {to, chord::default_channel, Payload(bundle), 30s};
  }

  static Pending post_reliably(Machine& from, const Destination& to, const std::string& text) {
    auto pending = std::make_shared<std::optional<Receipt>>();
    from.peer().channels.outbox.send(outgoing(to, text),
                                     [pending](const Receipt& receipt) { *pending = receipt; });
    return pending;
  }

  void reset_links(Machine& at) {
    for (const auto& link : at.endpoint()->links()) link->reset();
  }

  /// Has the machine accept each stream and read it into `streamed`.
  void accept_streams(Machine& at) {
    at.peer().messaging.mailbox.deliver = [this, &at](const Delivery& offer) {
      world.scheduler.after({}, [this, &at, token = offer.token] {
        StreamEnd& end = *(ends[&at] = *at.peer().streams.accept(token));
        const auto on_bytes = [this, &at](const Payload& bytes) {
          if (!stalled.contains(&at)) streamed[&at].append(bytes.view());
          return !stalled.contains(&at);
        };
        const auto on_ended = [&end](const Result<void>& result) {
          if (result) end.confirm();
        };
        end.reader = {nullptr, on_bytes, on_ended, [] {}, [](const auto&) {}};
      });
      return Acceptance::Taken;
    };
  }

  /// Writes `bytes` as fast as the stream takes them.
  Pending stream(Machine& from, const Destination& to) {
    auto pending = std::make_shared<std::optional<Receipt>>();
    StreamEnd& end = *(ends[&from] = from.peer().streams.open(to, chord::default_channel, 10s));
    const auto pump = [this, &end] {
      for (; written < bytes.size() && end.ready(); written += 50'000) {
        end.write(std::string_view(bytes).substr(written, 50'000));
        if (written + 50'000 >= bytes.size()) end.finish();
      }
    };
    end.reader = {[pump](const Receipt&) { pump(); }, [](const Payload&) { return true; }, [](const auto&) {},
                  pump, [pending](const Receipt& receipt) { *pending = receipt; }};
    return pending;
  }

  void fill(std::size_t size) {
    for (std::size_t i = 0; bytes.size() < size; ++i) bytes += std::to_string(i * i);
  }

  void TearDown() override { ends.clear(); }

  std::string bytes;
  std::size_t written = 0;
  std::set<const Machine*> stalled;
  std::map<const Machine*, std::string> streamed;
  std::map<const Machine*, std::shared_ptr<StreamEnd>> ends;
};

TEST_F(Channel, MessagesArriveOnceAndInOrderAcrossCrashesAndResets) {
  Texts sent;
  std::vector<Pending> pending;
  for (int i = 0; i < 600; ++i) {
    pending.push_back(post_reliably(machine(5), "p6", sent.emplace_back(std::to_string(i))));
    if (i == 100) machine(1).crash();
    if (i == 200) machine(2).freeze();
    if (i % 70 == 69) reset_links(machine(i % 140 == 69 ? 5 : 6));
    world.run_for(7ms);
  }
  for (const Pending& each : pending) ASSERT_TRUE(succeeded(await(each)));
  EXPECT_TRUE(inbox[&machine(6)] == sent);
}

TEST_F(Channel, TheLargestPayloadsCrossSlowLinksOnce) {
  world.network.bytes_per_second = 16'000;
  const std::string large(limits::mib, 'x');
  const auto message = std::make_shared<std::optional<Receipt>>();
  SendRequest request = outgoing("p6", large);
  request.timeout = limits::max_timeout;
  machine(5).peer().channels.outbox.send(request, [message](const Receipt& receipt) { *message = receipt; });
  EXPECT_TRUE(succeeded(await(message)));

  world.run_for(5min);
  EXPECT_EQ(receivers_of(large).size(), 1U);

  fill(large.size());
  accept_streams(machine(6));
  EXPECT_TRUE(succeeded(await(stream(machine(5), "p6"))));
  EXPECT_TRUE(streamed[&machine(6)] == bytes);
  EXPECT_LE(world.network.data_bytes / large.size(), 15U);
}

TEST_F(Channel, AFailureIsReportedAndTheNextMessageStartsAfresh) {
  EXPECT_TRUE(failed_with(await(post_reliably(machine(5), "nobody", "x")), ErrorCode::UnknownName));
  ASSERT_TRUE(succeeded(await(post_reliably(machine(5), "p6", "first"))));
  machine(6).crash();
  EXPECT_FALSE(await(post_reliably(machine(5), "p6", "lost")));
  machine(6).start();
  ASSERT_TRUE(converges_within(20s));
  EXPECT_TRUE(succeeded(await(post_reliably(machine(5), "p6", "after"))));
  EXPECT_EQ(inbox[&machine(6)], (Texts{"first", "after"}));
}

TEST_F(Channel, ANameThatComesBackWithAnotherKeyIsRefusedUntilTrusted) {
  ASSERT_TRUE(succeeded(await(post_reliably(machine(5), "p6", "first"))));
  machine(6).stop();
  world.run_for(5s);
  defaults.name = *Name::parse("p6");
  const Machine& heir = start(RoleSetting::Edge);
  world.run_for(15s);
  EXPECT_TRUE(
      failed_with(await(post_reliably(machine(5), "p6", "secret")), ErrorCode::WrongIdentity, "trust"));
  machine(5).peer().channels.sessions.trust(*Name::parse("p6"), "");
  EXPECT_TRUE(succeeded(await(post_reliably(machine(5), "p6", "welcome"))));
  EXPECT_EQ(inbox[&heir], Texts{"welcome"});
}

TEST_F(Channel, TrustingAnotherKeyEndsTheChannelThatIsOpen) {
  ASSERT_TRUE(succeeded(await(post_reliably(machine(5), "p6", "first"))));
  machine(5).peer().channels.sessions.trust(*Name::parse("p6"), std::string(32, 'a'));
  world.run_for(1ms);
  EXPECT_TRUE(failed_with(await(post_reliably(machine(5), "p6", "secret")), ErrorCode::WrongIdentity));
}

TEST_F(Channel, MessagesDoNotFollowAPeerThatHasGivenUpTheName) {
  ASSERT_TRUE(succeeded(await(post_reliably(machine(5), "p6", "first"))));
  ASSERT_TRUE(succeeded(complete<void>(
      [&](const auto& done) { machine(6).peer().naming.lease.rename(*Name::parse("other"), 10s, done); })));
  world.run_for(1s);
  EXPECT_TRUE(failed_with(await(post_reliably(machine(5), "p6", "secret")), ErrorCode::UnknownName));
}

TEST_F(Channel, AReplyOutlastsItsChannel) {
  std::vector<std::uint64_t> tokens;
  machine(6).peer().messaging.mailbox.deliver = [&](const Delivery& delivery) {
    tokens.push_back(delivery.token);
    return Acceptance::Taken;
  };
  SendRequest request = outgoing("p6", "?");
  request.timeout = 5min;
  const auto reply = complete<std::string>([&](const auto& done) {
    machine(5).peer().channels.outbox.request(request, done);
    world.run_for(1s);
    isolate({&machine(6)});
    EXPECT_TRUE(succeeded(machine(6).peer().channels.mailbox.reply(tokens.at(0), "!")));
    world.run_for(50s);
    heal();
  });
  ASSERT_TRUE(succeeded(reply));
  EXPECT_EQ(*reply, "!");
  EXPECT_EQ(tokens.size(), 1U);
}

TEST_F(Channel, AWriterThatIsNotReadingIsNotHeldUpByAnEndThatHasGone) {
  fill(20'000'000);
  accept_streams(machine(6));
  stalled = {&machine(6)};
  stream(machine(5), "p6");
  ends[&machine(5)]->reader.bytes = [](const Payload&) { return false; };
  world.run_for(5s);
  ends[&machine(6)]->write("unread");
  world.run_for(5s);
  ends.erase(&machine(6));
  machine(6).crash();
  world.run_for(1min);
  EXPECT_GE(written, bytes.size());
}

TEST_F(Channel, ARequestThatNobodyAnswersEndsAtItsDeadline) {
  const Duration before = world.now();
  EXPECT_TRUE(failed_with(complete<std::string>([&](const auto& done) {
                            machine(5).peer().channels.outbox.request(outgoing("p6", "?"), done);
                          }),
                          ErrorCode::TimedOut));
  EXPECT_LT(std::chrono::abs(world.now() - before - 30s), 1s);
}

TEST_F(Channel, AStreamWaitsForItsReaderAndOutlastsASuperPeer) {
  fill(20'000'000);
  accept_streams(machine(6));
  stalled = {&machine(6)};
  const Pending pending = stream(machine(5), "p6");
  world.run_for(5min);
  EXPECT_LT(written, 12'000'000U);
  stalled.clear();
  ends[&machine(6)]->resume();
  world.run_for(50ms);
  machine(2).crash();
  EXPECT_TRUE(succeeded(await(pending)));
  EXPECT_EQ(streamed[&machine(6)].size(), bytes.size());
  EXPECT_TRUE(streamed[&machine(6)] == bytes);
}

TEST_F(Channel, AStreamSaturatesAOneMegabitLinkAndNoLinkIsLost) {
  world.network.bytes_per_second = 125'000;
  fill(12'000'000);
  accept_streams(machine(6));
  const Duration before = world.now();
  EXPECT_TRUE(succeeded(await(stream(machine(5), "p6"))));
  EXPECT_TRUE(streamed[&machine(6)] == bytes);
  EXPECT_LT(world.now() - before, 115s);
  EXPECT_EQ(total(&Counters::peers_timed_out), 0U);
  EXPECT_EQ(total(&Counters::segments_resent), 0U);
}

TEST_F(Channel, ACloneThatGetsInForAMomentDoesNotResetAStreamToItsOriginal) {
  world.network.bytes_per_second = 125'000;
  fill(1'000'000);
  Machine& original = machine(6);
  accept_streams(original);
  const Pending pending = stream(machine(1), "p6");
  world.run_for(1s);
  // So it is not found. The clone can only attach to the sender, through which the stream must go.
  original.freeze();
  Settings settings = original.settings;
  settings.join = {machine(1).address()};
  // With the same name, it could draw the stream to its own place.
  settings.name = *Name::parse("copy");
  Machine& clone = world.add_clone(original, settings);
  world.network.set_barrier([&](const sim::Station& from, const sim::Station& to) {
    return &from == &clone && &to != &machine(1);
  });
  clone.start();
  ASSERT_TRUE(world.run_until([&] { return machine(1).peer().overlay.edge_peers.has(clone.id()); }, 3s, 1ms));
  // Any later, and the clone may pass for the original's replacement.
  heal();
  original.thaw();
  EXPECT_TRUE(succeeded(await(pending)));
  EXPECT_TRUE(clone.peer().overlay.links.twins().problem());
  EXPECT_TRUE(streamed[&original] == bytes);
}

TEST_F(Channel, AMulticastStreamLeavesItsSenderOnce) {
  fill(4'000'000);
  for (const std::size_t each : {2U, 6U, 7U}) accept_streams(machine(each));
  EXPECT_EQ(await(stream(machine(5), Destination::multicast({"p2", "p6", "p7"}))).reached, 3U);
  for (const std::size_t each : {2U, 6U, 7U}) EXPECT_TRUE(streamed[&machine(each)] == bytes);
  EXPECT_LT(machine(5).peer().env.counters.bytes_sent, 4'400'000U);
}

TEST_F(Channel, FailedReceiversOfAMulticastStreamAreNamedWhileTheOthersFinish) {
  fill(20'000'000);
  for (const std::size_t each : {4U, 6U, 7U}) accept_streams(machine(each));
  stalled = {&machine(4)};
  const Pending pending = stream(machine(5), Destination::multicast({"p4", "p6", "p7"}));
  world.run_until([&] { return !streamed[&machine(7)].empty(); }, 10s, 1ms);
  ends.erase(&machine(7));
  machine(7).crash();
  machine(2).crash();
  const Receipt receipt = await(pending);
  ASSERT_EQ(receipt.failures.size(), 2U);
  EXPECT_EQ((std::set{receipt.failures[0].recipient, receipt.failures[1].recipient}),
            (std::set<std::string>{"p4", "p7"}));
  EXPECT_TRUE(streamed[&machine(6)] == bytes);
}

}  // namespace
}  // namespace chordd::test
