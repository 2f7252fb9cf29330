#include <gmock/gmock.h>

#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using testing::ElementsAre;
using testing::ElementsAreArray;

/// Four super peers, and the edge peers p4 to p7, one at each.
class Topics : public Fleet {
 protected:
  void SetUp() override { grow(4, 4); }

  /// What it gets goes into `texts`.
  Subscriptions::Id add(Machine& at, const Interest& interest, Texts& texts,
                        Subscriptions::Changes& changes) {
    const auto listener = [&texts](const Publication& publication) {
      for_each_in_bundle(publication.bundle, [&](std::string_view text) { texts.emplace_back(text); });
      return Acceptance::Taken;
    };
    return *at.peer().pubsub.subscriptions.add(interest, 1, listener, changes);
  }

  Subscriptions::Id subscribe(Machine& at, const Interest& interest, Texts& texts) {
    Subscriptions::Changes changes;
    const Subscriptions::Id id = add(at, interest, texts, changes);
    EXPECT_TRUE(succeeded(complete<void>(
        [&](const auto& done) { at.peer().pubsub.subscriptions.confirm(changes, 10s, done); })));
    return id;
  }

  static void unsubscribe(Machine& at, Subscriptions::Id id) {
    Subscriptions::Changes changes;
    at.peer().pubsub.subscriptions.remove(id, changes);
  }

  static Pending publish(Machine& from, const std::string& topic, const std::string& text,
                         const std::string& reply_to = {}, Duration timeout = limits::max_timeout) {
    std::string bundle;
    append_to_bundle(bundle, text);
    auto pending = std::make_shared<std::optional<chord::Receipt>>();
    from.peer().pubsub.dispatcher.publish({"c", topic, bundle, {}, reply_to}, {1, timeout},
                                          [pending](const chord::Receipt& receipt) { *pending = receipt; });
    return pending;
  }

  static std::uint64_t bytes_sent(Machine& by) { return by.peer().env.counters.bytes_sent; }
};

TEST_F(Topics, PatternsMatchAsInNatsAndATopicWithAStarStaysExact) {
  const std::vector<std::pair<Interest, Texts>> cases{{{"c", "a.*", true}, {"a.b", "a.*"}},
                                                      {{"c", "a.*"}, {"a.*"}},
                                                      {{"c", "a.>", true}, {"a.b", "a.*", "a.b.c"}},
                                                      {{"c", "*", true}, {"a", "a*", "x@y,z"}},
                                                      {{"c", "a*", true}, {"a*"}},
                                                      {{"c", "*.b.>", true}, {"a.b.c"}},
                                                      {{"c", "a.b.*", true}, {"a.b.c"}},
                                                      {{"c", "a..b"}, {"a..b"}},
                                                      {{"other", ">", true}, {}}};
  std::vector<Texts> got(cases.size());
  for (std::size_t i = 0; i < cases.size(); ++i) subscribe(machine(4 + i % 3), cases[i].first, got[i]);
  for (const char* topic : {"a", "a*", "a.b", "a.*", "a.b.c", "a..b", "x@y,z"})
    publish(machine(4), topic, topic);
  world.run_for(5s);
  for (std::size_t i = 0; i < cases.size(); ++i)
    EXPECT_THAT(got[i], ElementsAreArray(cases[i].second)) << cases[i].first.subject;
}

TEST_F(Topics, APublicationGoesOnlyTowardThoseThatWantIt) {
  const std::string large(500'000, 'x');
  Texts news;
  Texts sport;
  EXPECT_EQ(await(publish(machine(5), "lab.a.news", "too early")).reached, 0U);
  const auto id = subscribe(machine(6), {"c", "lab.*.news", true}, news);
  subscribe(machine(7), {"c", "lab.*.sport", true}, sport);
  EXPECT_EQ(await(publish(machine(5), "lab.a.news", large)).reached, 1U);
  EXPECT_EQ(news.size(), 1U);
  for (const std::size_t each : {4U, 7U})
    EXPECT_LT(machine(each).peer().env.counters.bytes_received, large.size());
  unsubscribe(machine(6), id);
  world.run_for(1s);
  EXPECT_EQ(await(publish(machine(5), "lab.a.news", large)).reached, 0U);
  EXPECT_LT(bytes_sent(machine(5)), 2 * large.size());
}

TEST_F(Topics, AGroupSharesTheLoadByItsMembersAndLosesNothingWhenOneLeaves) {
  std::array<Texts, 4> got;
  const Interest work{"c", "jobs.*", true, "workers"};
  subscribe(machine(4), work, got[0]);
  subscribe(machine(5), work, got[1]);
  subscribe(machine(5), work, got[2]);
  const auto leaver = subscribe(machine(6), work, got[3]);
  for (int i = 0; i < 2000; ++i) publish(machine(4), "jobs.a", "x");
  world.run_for(5s);
  for (Texts& each : got) EXPECT_NEAR(static_cast<double>(std::exchange(each, {}).size()), 500, 80);
  for (int i = 0; i < 100; ++i) publish(machine(4), "jobs.a", "x");
  unsubscribe(machine(6), leaver);
  world.run_for(5s);
  EXPECT_EQ(got[0].size() + got[1].size() + got[2].size(), 100U);
}

TEST_F(Topics, AGroupGoesOnWithoutAMemberThatHasCrashed) {
  std::array<Texts, 2> got;
  subscribe(machine(5), {"c", "jobs", false, "workers"}, got[0]);
  subscribe(machine(6), {"c", "jobs", false, "workers"}, got[1]);
  ASSERT_EQ(await(publish(machine(4), "jobs", "first")).reached, 1U);
  machine(6).crash();
  got[0].clear();
  for (int i = 0; i < 1000; ++i, world.run_for(100ms)) publish(machine(4), "jobs", "x");
  EXPECT_GT(got[0].size(), 950U);
  got[0].clear();
  for (int i = 0; i < 1000; ++i, world.run_for(100ms)) publish(machine(4), "jobs", "x");
  EXPECT_EQ(got[0].size(), 1000U);
}

TEST_F(Topics, AMemberThatHasRestartedWithoutItsProgramCostsTheGroupNothing) {
  std::array<Texts, 2> got;
  const auto stays = subscribe(machine(5), {"c", "jobs", false, "workers"}, got[0]);
  subscribe(machine(6), {"c", "jobs", false, "workers"}, got[1]);
  ASSERT_EQ(await(publish(machine(4), "jobs", "first")).reached, 1U);
  machine(6).crash();
  machine(6).start();
  ASSERT_TRUE(converges_within(30s));
  got[0].clear();
  for (int i = 0; i < 50; ++i) EXPECT_EQ(await(publish(machine(4), "jobs", "x", "answers")).reached, 1U);
  EXPECT_EQ(got[0].size(), 50U);
  unsubscribe(machine(5), stays);
  EXPECT_TRUE(failed_with(await(publish(machine(4), "jobs", "x", "answers")), ErrorCode::NoListener));
}

TEST_F(Topics, ARequestThatMayHaveArrivedIsNotSaidToHaveNoResponder) {
  Texts got;
  subscribe(machine(6), {"c", "help"}, got);
  ASSERT_EQ(await(publish(machine(5), "help", "first")).reached, 1U);
  EXPECT_TRUE(await(publish(machine(5), "help", "hasty", "answers", 1ms)));
  EXPECT_TRUE(await(publish(machine(5), "help", "next", "answers")));
  world.run_for(1s);
  EXPECT_THAT(got, ElementsAre("first", "hasty", "next"));
}

TEST_F(Topics, TheReplyToARequestThatWasPassedOnGoesToItsRequester) {
  Texts requests;
  Texts replies;
  Texts watched;
  subscribe(machine(5), {"c", "proxy"}, requests);
  subscribe(machine(6), {"c", "help"}, requests);
  subscribe(machine(7), {"c", "_INBOX.*", true}, watched);
  EXPECT_TRUE(await(publish(machine(7), "help", "from one who watches all inboxes", "_INBOX.other")));
  Subscriptions::Changes unconfirmed;
  add(machine(4), {"c", "_INBOX.mine"}, replies, unconfirmed);
  EXPECT_TRUE(await(publish(machine(4), "proxy", "?", "_INBOX.mine")));
  EXPECT_TRUE(await(publish(machine(5), "help", "?", "_INBOX.mine")));
  EXPECT_TRUE(await(publish(machine(6), "_INBOX.mine", "!")));
  EXPECT_THAT(replies, ElementsAre("!"));
}

TEST_F(Topics, ASubscriberThatLagsInEverNewTopicsDelaysNobodyAndIsBounded) {
  std::array<Texts, 2> got;
  subscribe(machine(5), {"c", "lab.>", true}, got[0]);
  subscribe(machine(6), {"c", "lab.>", true}, got[1]);
  ASSERT_EQ(await(publish(machine(4), "lab.a.first", "x")).reached, 2U);
  machine(6).freeze();
  const std::string large(200'000, 'x');
  for (int i = 0; i < 100; ++i) EXPECT_TRUE(await(publish(machine(4), fmt::format("lab.a.{}", i), large)));
  EXPECT_EQ(got[0].size(), 101U);
  EXPECT_GT(machine(4).peer().env.counters.bundles_dropped, 30U);
}

TEST_F(Topics, APublicationIsNotOvertakenAcrossAPlainMessage) {
  Texts got;
  Texts sent;
  subscribe(machine(6), {"c", "t"}, got);
  std::string bundle;
  append_to_bundle(bundle, "plain");
  for (int i = 0; i < 500; ++i, world.run_for(4ms)) {
    if (i == 200) machine(2).crash();
    publish(machine(5), "t", sent.emplace_back(std::to_string(i)));
    machine(5).peer().pubsub.dispatcher.flush();
    machine(5).peer().messaging.outbox.send(
        {chord::Destination("p6"), "c", Payload(std::string(bundle)), limits::max_timeout},
        [](const chord::Receipt&) {});
  }
  world.run_for(30s);
  EXPECT_TRUE(got == sent);
}

TEST_F(Topics, PublicationsKeepTheirOrderWhileASuperPeerOnTheirWayCrashes) {
  std::array<Texts, 2> got;
  subscribe(machine(6), {"c", "t"}, got[0]);
  subscribe(machine(7), {"c", "t"}, got[1]);
  Texts sent;
  for (int i = 0; i < 1000; ++i, world.run_for(2ms)) {
    if (i == 300) machine(2).crash();
    if (i == 600) machine(1).crash();
    publish(machine(5), "t", sent.emplace_back(std::to_string(i)));
  }
  world.run_for(30s);
  for (const Texts& each : got) EXPECT_TRUE(each == sent);
}

TEST_F(Topics, ManyTopicsAndManySubscriptionsCostNoLookUpEach) {
  Texts got;
  const auto use = [&](int from, int before) {
    const std::uint64_t start = bytes_sent(machine(5)) + bytes_sent(machine(6));
    for (int i = from; i < before; ++i) {
      publish(machine(5), fmt::format("topic{}", i), "x");
      Subscriptions::Changes changes;
      unsubscribe(machine(6), add(machine(6), {"c", fmt::format("_INBOX.{}", i)}, got, changes));
      if (i % 100 == 0) world.run_for(1ms);
    }
    world.run_for(1s);
    return bytes_sent(machine(5)) + bytes_sent(machine(6)) - start;
  };
  use(0, 10'000);
  EXPECT_LT(use(10'000, 110'000), 2000U);
}

TEST_F(Topics, AReplyNeedsNeitherALookUpNorAnAnnouncedInbox) {
  Texts requests;
  Texts replies;
  subscribe(machine(6), {"c", "help"}, requests);
  const auto exchange = [&](const std::string& inbox_name) {
    Subscriptions::Changes changes;
    add(machine(5), {"c", inbox_name + ".*", true}, replies, changes);
    EXPECT_EQ(await(publish(machine(5), "help", "?", inbox_name + ".1")).reached, 1U);
    const Duration begun = world.now();
    EXPECT_EQ(await(publish(machine(6), inbox_name + ".1", "!")).reached, 1U);
    return world.now() - begun;
  };
  exchange("_INBOX.first");
  // Three links there, and three back.
  EXPECT_LT(exchange("_INBOX.second"), 70ms);
  EXPECT_THAT(replies, ElementsAre("!", "!"));
  EXPECT_TRUE(
      failed_with(await(publish(machine(5), "nobody", "?", "_INBOX.first.2")), ErrorCode::NoListener));
}

TEST_F(Topics, EverySubscriptionOutlastsAnUplinkThatIsResetAgainAndAgain) {
  Texts got;
  for (int topic = 0; topic < 50; ++topic) subscribe(machine(6), {"c", fmt::format("topic{}", topic)}, got);
  for (int i = 0; i < 100; ++i) {
    for (const auto& link : machine(6).endpoint()->links()) link->reset();
    world.run_for(world.random.between(10ms, 3s));
  }
  ASSERT_TRUE(converges_within(30s));
  for (int topic = 0; topic < 50; ++topic)
    EXPECT_EQ(await(publish(machine(5), fmt::format("topic{}", topic), "x")).reached, 1U) << topic;
}

TEST_F(Topics, TheLargestPublicationCrossesSlowLinksOnce) {
  Texts got;
  subscribe(machine(6), {"c", "t"}, got);
  world.network.bytes_per_second = 16'000;
  const std::string large(limits::mib, 'x');
  EXPECT_EQ(await(publish(machine(5), "t", large)).reached, 1U);
  world.run_for(5min);
  EXPECT_EQ(got.size(), 1U);
  EXPECT_LT(bytes_sent(machine(5)), 2 * large.size());
}

/// The name of p5 points to its former place for a moment, as that of a super peer does when it steps down.
class TopicsDuringAMove : public Topics {
 protected:
  Machine& mover() { return machine(5); }

  void move_ahead_of_its_name() {
    world.network.delays = [](std::size_t from, std::size_t to) -> Duration {
      return (from == 5 && to == 2) || (from == 2 && to == 5) ? 250ms : 10ms;
    };
    Uplink& uplink = mover().peer().overlay.uplink;
    const PeerId former = uplink.super_peer()->id;
    ASSERT_NE(former, machine(2).id());
    uplink.move_to(machine(2).peer().overlay.self.contact());
    ASSERT_TRUE(world.run_until([&] { return uplink.super_peer()->id == machine(2).id(); }, 10s, 1ms));
    mover().peer().overlay.links.send(former, wire::Detach());
  }
};

TEST_F(TopicsDuringAMove, ANewPublisherWaitsForTheSubscriber) {
  Texts got;
  subscribe(mover(), {"c", "news"}, got);
  ASSERT_NO_FATAL_FAILURE(move_ahead_of_its_name());
  EXPECT_EQ(await(publish(machine(4), "news", "first")).reached, 1U);
  EXPECT_THAT(got, ElementsAre("first"));
}

TEST_F(TopicsDuringAMove, ANewSubscriberWaitsForThePublisher) {
  Texts got;
  ASSERT_EQ(await(publish(mover(), "news", "too early")).reached, 0U);
  ASSERT_NO_FATAL_FAILURE(move_ahead_of_its_name());
  subscribe(machine(4), {"c", "news"}, got);
  EXPECT_EQ(await(publish(mover(), "news", "first")).reached, 1U);
  EXPECT_THAT(got, ElementsAre("first"));
}

TEST_F(Topics, ASubscriberThatHasCrashedDelaysAFirstPublicationOnlyBriefly) {
  std::array<Texts, 2> got;
  subscribe(machine(5), {"c", "news"}, got[0]);
  subscribe(machine(6), {"c", "news"}, got[1]);
  machine(5).crash();
  const EdgePeers& former = machine(1).peer().overlay.edge_peers;
  ASSERT_TRUE(world.run_until([&] { return former.all().empty(); }, 10s, 1ms));
  ASSERT_TRUE(succeeded(resolve(machine(7), "p5")));
  publish(machine(4), "news", "first");
  world.run_for(1s);
  EXPECT_THAT(got[1], ElementsAre("first"));
}

}  // namespace
}  // namespace chordd::test
