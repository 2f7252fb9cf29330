#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

/// Every link carries 128 kbit/s, so that the largest payload takes over a minute for each hop.
class SlowLinks : public DataFleet {
 protected:
  void SetUp() override {
    // So that no edge peer moves by choice.
    defaults.vivaldi_enabled = false;
    grow(3, 2);
    world.network.bytes_per_second = 16'000;
    events.clear();
  }

  void TearDown() override {
    for (const Machine& each : world.machines()) {
      EXPECT_EQ(count_events(each, chord::EventKind::SuperPeerLost), 0);
      EXPECT_EQ(count_events(each, chord::EventKind::Left), 0);
    }
  }

  /// How many times the payload has crossed a link.
  std::uint64_t crossings() {
    world.run_for(5min);
    return world.network.data_bytes / large.size();
  }

  const std::string large = std::string(limits::mib, 'x');
};

TEST_F(SlowLinks, AMessageIsSentOnce) {
  EXPECT_TRUE(succeeded(send(machine(3), "p4", large, limits::max_timeout)));
  EXPECT_LE(crossings(), 4U);
  EXPECT_EQ(receivers_of(large).size(), 1U);
}

TEST_F(SlowLinks, ABroadcastIsSentOnce) {
  EXPECT_TRUE(succeeded(send(machine(3), Destination::all(), large, limits::max_timeout)));
  EXPECT_EQ(crossings(), 4U);
  EXPECT_TRUE(receivers_of(large) == all_but(machine(3)));
}

TEST_F(SlowLinks, AValueIsWrittenAndRead) {
  ASSERT_TRUE(succeeded(complete<chord::Stored>([&](const auto& done) {
    of(machine(3)).store.client.put("k", large, {}, limits::max_timeout, done);
  })));
  const auto value = get(machine(4), "k", limits::max_timeout);
  ASSERT_TRUE(succeeded(value));
  EXPECT_TRUE(*value == large);
  // To the owner, to two replicas, and to the reader; each edge peer may be one hop further.
  EXPECT_LE(crossings(), 8U);
}

TEST_F(SlowLinks, ABatchInTheBackgroundIsSentOnce) {
  Rpc& rpc = of(machine(3)).overlay.rpc;
  wire::Copy copy;
  encode_head({value_key("k"), {1, 1}}, *copy.add_records());
  copy.mutable_records(0)->set_value(large);
  Rpc::Addressee neighbour(*of(machine(3)).overlay.uplink.super_peer());
  neighbour.header.set_background(true);
  ASSERT_TRUE(succeeded(complete<wire::Written>([&](const auto& done) {
    rpc.ask<wire::Written>(Rpc::Addressee(neighbour).as_data(), copy, 2min, done);
  })));
  wire::Fetch fetch;
  encode_head({value_key("k"), {}}, *fetch.add_heads());
  ASSERT_TRUE(succeeded(complete<wire::Records>(
      [&](const auto& done) { rpc.ask<wire::Records>(neighbour, fetch, 2min, done); })));
  world.run_for(5min);
  EXPECT_EQ(of(machine(3)).env.counters.bytes_sent / large.size(), 1U);
  EXPECT_EQ(of(machine(3)).env.counters.bytes_received / large.size(), 1U);
}

TEST_F(SlowLinks, AJobCostsOneTryAndBecomesOneDeadLetter) {
  world.network.bytes_per_second = 0;
  push(machine(3), {large}, 1);
  world.network.bytes_per_second = 16'000;
  QueueClient::PendingTake wish;
  const auto jobs = complete<Jobs>([&](const auto& done) {
    wish = of(machine(4)).queues.client.take("q", 1, limits::max_timeout, 10s, done);
  });
  ASSERT_TRUE(succeeded(jobs));
  ASSERT_EQ(jobs->size(), 1U);
  EXPECT_EQ(jobs->front().tries, 1U);
  settle(machine(4), jobs->front(), wire::Settle::FAILED);
  world.run_for(10min);
  const auto counted = count(machine(3));
  ASSERT_TRUE(succeeded(counted));
  EXPECT_EQ(counted->ready + counted->leased, 0U);
  world.network.bytes_per_second = 0;
  EXPECT_EQ(take(machine(3), 2, {}, "q.dead").size() + take(machine(3), 2, {}, "q.dead").size(), 1U);
}

}  // namespace
}  // namespace chordd::test
