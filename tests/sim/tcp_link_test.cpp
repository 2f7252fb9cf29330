#include <gtest/gtest.h>

#include "sim/endpoint.hpp"

namespace chordd::sim {
namespace {

/// Writes down what its endpoint sees, and when.
class Recorder final : public Station, TransportEvents {
 public:
  Recorder(Network& network, std::size_t station)
      : Station(station), transport(network, *this, {}), network_(network) {
    network.add(*this);
    transport.attach(*this);
  }

  Endpoint* endpoint() override { return &transport; }
  void say(const std::string& text, Lane lane = Lane::Control, std::size_t bytes = 0) {
    transport.send(link, lane, text, Payload(std::string(bytes, 'x')));
  }

  Endpoint transport;
  LinkId link = LinkId::None;
  std::vector<std::string> seen;

 private:
  void note(std::string_view what) {
    seen.push_back(fmt::format("{} {}", network_.scheduler.now() / 1ms, what));
  }
  void on_open(LinkId id, const OpenedLink& /*opened*/) override {
    link = id;
    note("open");
  }
  void on_activity(LinkId /*id*/) override {}
  void on_frame(LinkId /*id*/, std::string_view header, const Payload& /*payload*/) override { note(header); }
  void on_close(LinkId /*id*/, const std::optional<Error>& error) override {
    note(error ? "reset" : "closed");
  }

  Network& network_;
};

class SimulatedTcp : public testing::Test {
 protected:
  using Seen = std::vector<std::string>;

  SimulatedTcp() {
    client.transport.dial(server.address());
    scheduler.run_until(100ms);
    opening = {client.seen.at(0), server.seen.at(0)};
    client.seen.clear();
    server.seen.clear();
  }

  TcpLink& link() { return *client.transport.links().at(0); }
  const Seen& seen_by_server() {
    scheduler.run_until(scheduler.now() + 1h);
    return server.seen;
  }

  Scheduler scheduler;
  Network network{scheduler, uniform_delays(10ms), 1};
  Recorder client{network, 0};
  Recorder server{network, 1};
  Seen opening;
};

TEST_F(SimulatedTcp, OpensInThreeRoundTripsAndDeliversBeforeItCloses) {
  EXPECT_EQ(opening, (Seen{"60 open", "50 open"}));
  client.say("a");
  client.transport.close(client.link);
  EXPECT_EQ(seen_by_server(), (Seen{"110 a", "110 closed"}));
}

TEST_F(SimulatedTcp, BandwidthDelaysDataButLetsUpkeepPass) {
  network.bytes_per_second = 1'000'000;
  client.say("data", Lane::Data, 1'000'000);
  client.say("upkeep");
  EXPECT_EQ(seen_by_server(), (Seen{"126 upkeep", "1110 data"}));
}

TEST_F(SimulatedTcp, OnlySmallDataPassesTheBackground) {
  network.bytes_per_second = 1'000'000;
  client.say("copy", Lane::Background, 1'000'000);
  client.say("small", Lane::Data);
  client.say("large", Lane::Data, 100'000);
  EXPECT_EQ(seen_by_server(), (Seen{"126 small", "1110 copy", "1210 large"}));
}

TEST_F(SimulatedTcp, LossStallsButKeepsTheOrder) {
  network.loss = 0.3;
  for (int i = 0; i < 50; ++i) scheduler.after(i * 1ms, [this, i] { client.say(std::to_string(i)); });
  ASSERT_EQ(seen_by_server().size(), 50U);
  for (std::size_t i = 0; i < 50; ++i) EXPECT_TRUE(server.seen[i].ends_with(" " + std::to_string(i)));
  EXPECT_GT(std::stoi(server.seen.back()), 300);
}

TEST_F(SimulatedTcp, AStallOrAFrozenReaderHoldsFramesBack) {
  link().stall(2s);
  client.say("a");
  scheduler.run_until(3s);
  server.frozen = true;
  client.say("b");
  scheduler.run_until(9s);
  server.frozen = false;
  network.resume(server);
  EXPECT_EQ(seen_by_server(), (Seen{"2100 a", "9000 b"}));
}

TEST_F(SimulatedTcp, AResetIsSeenAtBothEndsAndLosesWhatIsUnderWay) {
  client.say("lost");
  link().reset();
  EXPECT_EQ(seen_by_server(), Seen{"110 reset"});
  EXPECT_EQ(client.seen, Seen{"110 reset"});
}

TEST_F(SimulatedTcp, ACutIsSeenAtNeitherEnd) {
  link().cut();
  client.say("lost");
  client.transport.abort(client.link);
  EXPECT_EQ(seen_by_server(), Seen{});
}

TEST_F(SimulatedTcp, AOneWayPartitionHoldsOneDirectionUntilItHeals) {
  network.set_barrier([](const Station& from, const Station&) { return from.number == 0; });
  client.say("held");
  server.say("passes");
  EXPECT_EQ(seen_by_server(), Seen{});
  EXPECT_EQ(client.seen, Seen{"110 passes"});
  network.set_barrier({});
  EXPECT_TRUE(seen_by_server().at(0).ends_with("held"));
}

}  // namespace
}  // namespace chordd::sim
