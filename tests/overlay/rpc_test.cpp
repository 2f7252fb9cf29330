#include "services/messaging/bundle.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

using Callbacks = Fleet;

TEST_F(Callbacks, ACancelledRequestIsNeitherRepeatedNorAnswered) {
  grow(1);
  Peer& peer = machine(0).peer();
  int answers = 0;
  const auto count = [&](const auto&) { ++answers; };
  CancelScope scope;
  // A name that is malformed gets no answer.
  peer.overlay.rpc.ask<wire::Resolved>(RingId{}, wire::Resolve(), 30s, scope, count);
  world.run_for(5s);
  const std::uint64_t repeats = peer.env.counters.requests_repeated;
  ASSERT_GT(repeats, 0U);
  peer.overlay.rpc.ask<wire::Owner>(RingId{}, wire::FindOwner(), 30s, scope, count);
  scope.cancel();
  world.run_for(1min);
  EXPECT_EQ(peer.env.counters.requests_repeated, repeats);
  EXPECT_EQ(answers, 0);
}

TEST_F(Callbacks, NoneRunsInsideItsCallEvenIfTheOutcomeIsKnownAtOnce) {
  grow(1);
  Peer& peer = machine(0).peer();
  Texts expected;
  Texts ran;
  const auto callback = [&](const std::string& name) {
    expected.push_back(name);
    return [&ran, name](const auto&...) { ran.push_back(name); };
  };
  std::string bundle;
  append_to_bundle(bundle, "text");
  const auto use_topics = [&](const Callback<void>& subscribed, const Outbox::Done& published) {
    Subscriptions::Changes changes;
    ASSERT_TRUE(peer.pubsub.subscriptions.add(
        {"c", "news"}, 1, [](const auto&) { return Acceptance::Taken; }, changes));
    peer.pubsub.subscriptions.confirm(changes, 5s, subscribed);
    peer.pubsub.dispatcher.publish({"c", "news", bundle}, {1, 5s}, published);
  };
  use_topics([](const auto&) {}, [](const auto&) {});
  world.run_for(5s);

  use_topics(callback("subscribe"), callback("publish"));
  peer.messaging.outbox.send({Destination::all(), chord::default_channel, Payload(bundle), 5s},
                             callback("broadcast"));
  peer.overlay.lookup.walk(RingId{}, {peer.overlay.self.contact()}, 5s, callback("walk"));
  peer.membership.super_peers.fetch(5s, callback("fetch"));
  peer.membership.super_peers.count(callback("count"));
  peer.naming.lease.rename(peer.naming.lease.name(), 5s, callback("rename"));
  peer.records.local_store.write({}, callback("flush"));
  peer.store.reader.call_roll(RingId{}, callback("read"));
  peer.store.writer.write({}, callback("write"));
  peer.queues.held.settle({}, wire::Settle::FINISHED, 5s, callback("settle"));
  EXPECT_EQ(ran, Texts());
  world.run_for(1s);
  std::ranges::sort(ran);
  std::ranges::sort(expected);
  EXPECT_EQ(ran, expected);
}

}  // namespace
}  // namespace chordd::test
