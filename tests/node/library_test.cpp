#include <array>
#include <future>
#include <mutex>
#include <thread>

#include <atomic>
#include <map>
#include "chord/node.hpp"
#include "support/matchers.hpp"

namespace chordd::test {
namespace {

using namespace std::chrono_literals;
using chord::Destination;
using chord::ErrorCode;
using chord::Message;
using chord::Node;

constexpr auto rto = 60s;

template <class T>
T eventually(std::promise<T>& promise) {
  auto future = promise.get_future();
  if (future.wait_for(rto) != std::future_status::ready) throw std::runtime_error("it never happened");
  return future.get();
}

/// Peers in this process, over real sockets and TLS, through the public API alone.
class Library : public testing::Test {
 protected:
  Node start(const std::string& name, const std::string& role) {
    chord::Options options{.name = name, .open = true, .listen = "127.0.0.1:0", .settings = {{"role", role}}};
    if (!bootstrap.empty()) options.join = {bootstrap};
    Node node = *Node::start(options);
    EXPECT_TRUE(succeeded(node.wait_ready(rto)));
    if (bootstrap.empty()) bootstrap = node.status()->self.address;
    return node;
  }

  std::string bootstrap;
  const chord::SendOptions patient{.timeout = rto};
  Node hub = start("hub", "super");
  Node alice = start("alice", "edge");
  Node bob = start("bob", "edge");
};

TEST_F(Library, AMessageCarriesItsSenderChannelAndBytes) {
  std::promise<Message> got;
  ASSERT_TRUE(succeeded(bob.listen("jobs", [&](const Message& message) { got.set_value(message); })));
  EXPECT_TRUE(failed_with(alice.send("bob", "other channel"), ErrorCode::NoListener));
  const std::string bytes("\0\xff\n", 3);
  EXPECT_EQ(alice.send("BOB", bytes, {.channel = "jobs"}).reached, 1U);
  const Message message = eventually(got);
  EXPECT_EQ(message.from, "alice");
  EXPECT_EQ(message.channel, "jobs");
  EXPECT_EQ(message.payload, bytes);
  ASSERT_TRUE(succeeded(bob.unlisten("jobs")));
  EXPECT_TRUE(failed_with(alice.send("bob", "", {.channel = "jobs"}), ErrorCode::NoListener));
}

TEST_F(Library, BadInputIsRefusedBeforeAnythingIsSent) {
  EXPECT_TRUE(failed_with(alice.send("two words", "x"), ErrorCode::InvalidArgument, "white space"));
  EXPECT_TRUE(
      failed_with(alice.post("bob", std::string(alice.max_message_bytes() + 1, 'x')), ErrorCode::TooLarge));
  EXPECT_TRUE(
      failed_with(alice.post(Destination::multicast({8193, "bob"}), "x"), ErrorCode::TooLarge, "8192"));
  EXPECT_TRUE(rejected(alice.post("bob", "x", {.channel = ""}), "channel"));
  EXPECT_TRUE(rejected(alice.join("no such host"), "address"));
  EXPECT_TRUE(rejected(Node::start({.open = true, .settings = {{"rol", "edge"}}}), "did you mean 'role'"));
  EXPECT_TRUE(rejected(Node::start({.listen = "127.0.0.1:0"}), "network key"));
  EXPECT_TRUE(failed_with(Node::start({.open = true, .listen = bootstrap}), ErrorCode::InUse));
  EXPECT_TRUE(failed_with(Node::connect("/nonexistent/socket"), ErrorCode::NoDaemon));
}

TEST_F(Library, PostsToRecipientsInTurnKeepTheirOrderHoweverEachIsSpelt) {
  constexpr int rounds = 4000;
  std::array<int, 2> next{};
  std::array<std::promise<void>, 2> all;
  std::atomic<int> disordered = 0;
  for (std::size_t i = 0; i < 2; ++i) {
    for (const char* channel : {"default", "other"}) {
      ASSERT_TRUE(succeeded((i == 0 ? bob : hub).listen(channel, [&, i](const Message& message) {
        disordered += std::stoi(message.payload) == next.at(i)++ ? 0 : 1;
        if (next.at(i) == rounds) all.at(i).set_value();
      })));
    }
  }
  const std::vector<std::string> spellings{"bob", "BOB", "bob@" + bob.status()->fingerprint};
  for (const std::string& each : {spellings[0], spellings[1], spellings[2], std::string("hub")})
    ASSERT_TRUE(alice.send(each, "", {.channel = "unheard"}).reached == 0);
  for (int i = 0; i < rounds; ++i) {
    const std::string text = std::to_string(i) + std::string(i % 100 == 0 ? 20'000 : 0, ' ');
    const chord::SendOptions options{.channel = i % 31 == 0 ? "other" : "default", .timeout = rto};
    if (i % 97 == 0) {
      ASSERT_TRUE(alice.post(Destination::multicast({"bob", "hub"}), text, options));
      continue;
    }
    ASSERT_TRUE(alice.post(spellings.at(static_cast<std::size_t>(i / 7 % 3)), text, options));
    ASSERT_TRUE(alice.post("hub", text, options));
  }
  for (auto& each : all) eventually(each);
  EXPECT_EQ(disordered, 0);
}

TEST_F(Library, PublicationsToManyTopicsKeepTheirOrderAndReachOnlyTheirSubscribers) {
  std::map<std::string, std::vector<std::string>> expected;
  std::array<std::vector<std::string>, 4> got;
  std::array<std::promise<void>, 4> ended;
  const auto keep = [&](std::size_t who) {
    return [&, who](const Message& message) {
      if (message.payload == "end") return ended.at(who).set_value();
      got.at(who).push_back(message.topic + " " + message.payload);
    };
  };
  chord::Source in_group = chord::Source::topic("t.3");
  in_group.group = "group";
  ASSERT_TRUE(succeeded(bob.listen(chord::Source::pattern("t.*"), keep(0))));
  for (const char* topic : {"t.1", "t.2"})
    ASSERT_TRUE(succeeded(hub.listen(chord::Source::topic(topic), keep(1))));
  ASSERT_TRUE(succeeded(hub.listen(in_group, keep(2))));
  ASSERT_TRUE(succeeded(alice.listen(chord::Source::topic("t.4"), keep(3))));
  for (int i = 0; i < 20'000; ++i) {
    const std::string topic = (i % 11 == 0 ? "unheard." : "t.") + std::to_string(i / 2 % 40);
    chord::SendOptions options = patient;
    if (i % 503 == 0) options.headers = {{"name", "value"}};
    ASSERT_TRUE(alice.post(Destination::topic(topic), std::to_string(i), options));
    expected[topic == "t.2" ? "t.1" : topic].push_back(topic + " " + std::to_string(i));
    if (topic.starts_with("t.")) expected["all"].push_back(topic + " " + std::to_string(i));
  }
  ASSERT_TRUE(alice.post(Destination::topic("t.1"), "end", patient));
  eventually(ended[0]);
  eventually(ended[1]);
  ASSERT_TRUE(succeeded(bob.unlisten(chord::Source::pattern("t.*"))));
  for (const char* topic : {"t.3", "t.4"}) ASSERT_TRUE(alice.post(Destination::topic(topic), "end", patient));
  eventually(ended[2]);
  eventually(ended[3]);
  EXPECT_TRUE(got == (std::array{expected["all"], expected["t.1"], expected["t.3"], expected["t.4"]}));
}

TEST_F(Library, APostThatIsOverTheRecipientsLimitTakesNoOtherWithIt) {
  Node carol = *Node::start({.name = "carol",
                             .join = {bootstrap},
                             .open = true,
                             .listen = "127.0.0.1:0",
                             .settings = {{"role", "edge"}, {"limits.message", "64KiB"}}});
  ASSERT_TRUE(succeeded(carol.wait_ready(rto)));
  ASSERT_TRUE(succeeded(carol.listen(chord::default_channel, [](const Message&) {})));
  const std::array<std::string, 3> payloads{"small", std::string(100'000, 'x'), std::string(5000, 'x')};
  std::array<std::atomic<int>, 3> delivered{};
  for (std::size_t i = 0; i < 300; ++i) {
    const auto count = [&, i](const chord::Receipt& receipt) { delivered.at(i % 3) += receipt ? 1 : 0; };
    ASSERT_TRUE(succeeded(alice.post("carol", payloads.at(i % 3), patient, count)));
  }
  ASSERT_TRUE(succeeded(alice.flush()));
  EXPECT_EQ(delivered[0], 100);
  EXPECT_EQ(delivered[1], 0);
  EXPECT_EQ(delivered[2], 100);
}

TEST_F(Library, PostsFromManyThreadsAllArriveInEachThreadsOrder) {
  constexpr int each = 50'000;
  std::array<int, 4> next{};
  int total = 0;
  int disordered = 0;
  std::promise<void> all;
  ASSERT_TRUE(succeeded(bob.listen("default", [&](const Message& message) {
    const std::size_t thread = std::stoul(message.payload.substr(0, 1));
    disordered += std::stoi(message.payload.substr(1)) == next.at(thread)++ ? 0 : 1;
    if (++total == 4 * each) all.set_value();
  })));
  std::vector<std::jthread> threads;
  threads.reserve(4);
  for (int thread = 0; thread < 4; ++thread) {
    threads.emplace_back([&, thread] {
      for (int i = 0; i < each; ++i)
        ASSERT_TRUE(alice.post("bob", std::to_string(thread) + std::to_string(i), patient));
    });
  }
  eventually(all);
  EXPECT_EQ(disordered, 0);
}

TEST_F(Library, ACallbackMayCallTheNode) {
  std::promise<std::string> echoed;
  ASSERT_TRUE(
      succeeded(alice.listen("default", [&](const Message& message) { echoed.set_value(message.payload); })));
  ASSERT_TRUE(succeeded(bob.listen("default", [&](const Message& message) {
    EXPECT_TRUE(succeeded(bob.unlisten("default")));
    EXPECT_TRUE(succeeded(bob.post(message.from, bob.status()->self.name + message.payload)));
  })));
  ASSERT_TRUE(succeeded(alice.post("bob", "!")));
  EXPECT_EQ(eventually(echoed), "bob!");
}

TEST_F(Library, AnUndeliverablePostComesBackWithItsPayload) {
  std::vector<chord::Event> events;
  ASSERT_TRUE(succeeded(alice.on_event([&](const chord::Event& event) {
    if (event.kind == chord::EventKind::Undeliverable) events.push_back(event);
  })));
  ASSERT_TRUE(succeeded(alice.post("nobody", "letter")));
  ASSERT_TRUE(succeeded(alice.flush()));
  ASSERT_EQ(events.size(), 1U);
  EXPECT_EQ(events[0].payload, "letter");
  EXPECT_EQ(events[0].failure.recipient, "nobody");
  EXPECT_EQ(events[0].failure.error.code, ErrorCode::UnknownName);
}

TEST_F(Library, AStalledReceiverLosesOnlyItsOwnMessages) {
  std::promise<void> released;
  ASSERT_TRUE(succeeded(
      bob.listen("default", [gate = released.get_future().share()](const Message&) { gate.wait(); })));
  std::array<std::promise<void>, 40> read_at_hub;
  std::size_t read = 0;
  ASSERT_TRUE(succeeded(hub.listen("default", [&](const Message&) { read_at_hub.at(read++).set_value(); })));
  const std::string payload(alice.max_message_bytes(), 'x');
  int refused = 0;
  for (std::promise<void>& each : read_at_hub) {
    const chord::Receipt receipt = alice.send(Destination::multicast({"hub", "bob"}), payload, patient);
    // No listener slows a multicast down, so on a busy host the hub's could fall too far behind as well.
    eventually(each);
    if (receipt) continue;
    ++refused;
    EXPECT_TRUE(failed_with(receipt, ErrorCode::Overloaded, "'bob'"));
  }
  released.set_value();
  EXPECT_EQ(refused, 40 - 16);
}

TEST_F(Library, ASlowReceiverSlowsItsSenderDownAndLosesNothing) {
  ASSERT_TRUE(succeeded(bob.listen("default", [](const Message&) { std::this_thread::sleep_for(10ms); })));
  const std::string payload(alice.max_message_bytes(), 'x');
  std::size_t reached = 0;
  for (int i = 0; i < 64; ++i) {
    ASSERT_TRUE(alice.post("bob", payload, patient,
                           [&](const chord::Receipt& receipt) { reached += receipt.reached; }));
  }
  ASSERT_TRUE(succeeded(alice.flush()));
  EXPECT_EQ(reached, 64U);
}

TEST_F(Library, DestroyingANodeDeliversWhatItPostedAndFreesItsName) {
  std::promise<std::string> got;
  std::promise<std::string> gone;
  ASSERT_TRUE(
      succeeded(bob.listen("default", [&](const Message& message) { got.set_value(message.payload); })));
  {
    Node carol = start("carol", "edge");
    ASSERT_TRUE(succeeded(hub.on_event([&](const chord::Event& event) {
      if (event.kind == chord::EventKind::EdgePeerLost && event.peer.name == "carol")
        gone.set_value(event.peer.name);
    })));
    ASSERT_TRUE(succeeded(carol.post("bob", "last words")));
  }
  EXPECT_EQ(eventually(got), "last words");
  EXPECT_EQ(eventually(gone), "carol");
  ASSERT_TRUE(succeeded(hub.on_event({})));
  EXPECT_EQ(start("carol", "edge").status()->super_peer, "hub");
}

TEST_F(Library, APeerLeavesIsRenamedAndReturns) {
  EXPECT_TRUE(failed_with(alice.rename("bob"), ErrorCode::NameTaken));
  ASSERT_TRUE(succeeded(alice.leave()));
  EXPECT_TRUE(failed_with(alice.send("bob", "x"), ErrorCode::NotConnected, "left"));
  EXPECT_TRUE(failed_with(bob.resolve("alice"), ErrorCode::UnknownName));
  ASSERT_TRUE(succeeded(alice.rename("alicia")));
  ASSERT_TRUE(succeeded(alice.join(bootstrap)));
  EXPECT_EQ(bob.resolve("alicia")->super_peer.name, "hub");
  EXPECT_EQ(bob.ping("alicia")->hops, 2U);
}

TEST_F(Library, AnInboxWaitsForAWhileOrNotAtAllAndRequestsAreAnswered) {
  chord::Inbox inbox = *bob.inbox("default");
  EXPECT_TRUE(failed_with(inbox.receive(0ms), ErrorCode::TimedOut));
  EXPECT_TRUE(failed_with(inbox.receive(5ms), ErrorCode::TimedOut));
  auto answer = std::async(std::launch::async, [&] { return alice.request("bob", "ping", patient); });
  const Message request = *inbox.receive();
  EXPECT_TRUE(request.reliable);
  ASSERT_TRUE(succeeded(bob.reply(request, request.payload + " back")));
  EXPECT_EQ(*answer.get(), "ping back");
}

TEST_F(Library, ATopicReachesItsPublisherToo) {
  chord::Inbox own = *alice.inbox(chord::Source::topic("news"));
  chord::Inbox other = *bob.inbox(chord::Source::topic("news"));
  EXPECT_EQ(alice.send(Destination::topic("news"), "extra", patient).reached, 2U);
  EXPECT_EQ(own.receive()->payload, "extra");
  EXPECT_EQ(other.receive()->topic, "news");
}

TEST_F(Library, AStreamCarriesBytesBothWays) {
  chord::Inbox offers = *bob.inbox(chord::Source::streams());
  auto echo = std::async(std::launch::async, [&] {
    chord::Stream stream = *bob.accept(*offers.receive());
    for (std::string bytes; !(bytes = *stream.read()).empty();) EXPECT_TRUE(succeeded(stream.write(bytes)));
    return stream.close();
  });
  chord::Stream stream = *alice.open_stream("bob", patient);
  EXPECT_TRUE(failed_with(stream.read(0ms), ErrorCode::TimedOut));
  ASSERT_TRUE(succeeded(stream.write("x")));
  EXPECT_EQ(*stream.read(), "x");
  ASSERT_TRUE(succeeded(stream.write("its echo is never read")));
  EXPECT_TRUE(succeeded(stream.close()));
  EXPECT_TRUE(succeeded(echo.get()));
}

TEST_F(Library, AJobReturnsWhenItsHandlerFailsItOrItsNodeGoes) {
  ASSERT_TRUE(succeeded(alice.push("q", {"job"})));
  EXPECT_EQ(start("quitter", "edge").take("q")->size(), 1U);
  std::promise<unsigned> finished;
  ASSERT_TRUE(succeeded(bob.work("q", [&](const chord::Job& job) {
    if (job.tries == 3) finished.set_value(job.tries);
    return job.tries == 3;
  })));
  EXPECT_EQ(eventually(finished), 3U);
  EXPECT_TRUE(rejected(alice.put("", "x"), "key"));
  EXPECT_TRUE(failed_with(alice.get("none"), ErrorCode::NotFound));
}

TEST_F(Library, GetsThatDoNotWaitAreAnsweredAlsoFromACallback) {
  ASSERT_TRUE(succeeded(alice.put("first", "second", {.timeout = rto})));
  std::promise<chord::Result<std::string>> last;
  const auto follow = [&](const chord::Result<std::string>& key) {
    EXPECT_EQ(*key, "second");
    EXPECT_TRUE(succeeded(bob.get(*key, [&](const auto& value) { last.set_value(value); }, rto)));
  };
  ASSERT_TRUE(succeeded(bob.get("first", follow, rto)));
  EXPECT_TRUE(failed_with(eventually(last), ErrorCode::NotFound, "second"));
  EXPECT_TRUE(rejected(bob.get("", follow), "key"));
}

TEST_F(Library, CallsFromACallbackAndFromOtherThreadsEachGetTheirOwnAnswer) {
  ASSERT_TRUE(succeeded(alice.put("inside", "a", {.timeout = rto})));
  ASSERT_TRUE(succeeded(alice.put("outside", "b")));
  std::promise<bool> done;
  ASSERT_TRUE(succeeded(bob.listen("default", [&](const Message& message) {
    EXPECT_EQ(*bob.get("inside", rto), "a");
    if (message.payload == "last") done.set_value(true);
  })));
  for (int i = 0; i < 500; ++i) {
    ASSERT_TRUE(succeeded(alice.post("bob", i == 499 ? "last" : "", patient)));
    EXPECT_EQ(*bob.get("outside", rto), "b");
  }
  EXPECT_TRUE(eventually(done));
}

}  // namespace
}  // namespace chordd::test
