#include <gmock/gmock.h>

#include "peer/peer.hpp"
#include "support/fleet.hpp"

namespace chordd::test {
namespace {

/// Eight super peers, evenly spaced round the ring and far apart, and the edge peer p8.
class Hints : public Fleet {
 protected:
  void SetUp() override {
    world.network.delays = sim::uniform_delays(40ms);
    for (std::uint64_t i = 0; i < 8; ++i) {
      Machine& each = prepare(RoleSetting::Super);
      each.settings.ring_id = name.ring_id() + (i << 61U);
      each.start();
    }
    world.run_for(1min);
    start(RoleSetting::Edge, &machine(2));
    world.run_for(3min);
  }

  const Name name = *Name::parse("p8");
};

TEST_F(Hints, AFirstMessageDoesNotWaitForTheHolder) {
  // The holder's links stay, but it gets no question.
  machine(0).peer().overlay.links.screen = [](PeerId, const wire::Header& header, const Payload&) {
    return header.kind() != wire::Resolve::KIND;
  };
  EXPECT_TRUE(send(machine(4), "p8", "hello", 2s));
}

TEST_F(Hints, ANewNameGetsNoneUntilItHasStayedInOnePlace) {
  int hints = 0;
  machine(4).peer().overlay.links.screen = [&](PeerId, const wire::Header& header, const Payload& payload) {
    hints += header.kind() == wire::Hint::KIND && payload.view().find("newcomer") != std::string_view::npos
                 ? 1
                 : 0;
    return true;
  };
  Machine& newcomer = prepare(RoleSetting::Edge, &machine(2));
  newcomer.settings.name = *Name::parse("newcomer");
  newcomer.settings.vivaldi_enabled = false;
  newcomer.start();
  world.run_for(100s);
  EXPECT_EQ(hints, 0);
  world.run_for(100s);
  EXPECT_GT(hints, 0);
  machine(4).peer().overlay.links.screen = nullptr;
}

TEST_F(Hints, ANameThatKeepsRestartingSoonGetsNoMore) {
  const auto restart_often = [&] {
    for (int i = 0; i < 6; ++i) {
      machine(8).crash();
      machine(8).start();
      world.run_for(1min);
    }
  };
  restart_often();
  int hints = 0;
  machine(4).peer().overlay.links.screen = [&](PeerId, const wire::Header& header, const Payload& payload) {
    wire::Hint hint;
    wire::Binding binding;
    if (header.kind() == wire::Hint::KIND && parse(hint, payload.view()) &&
        parse(binding, hint.binding().binding()) && binding.name() == "p8")
      ++hints;
    return true;
  };
  restart_often();
  EXPECT_EQ(hints, 0);
  world.run_for(3min);
  EXPECT_GT(hints, 0);
  machine(4).peer().overlay.links.screen = nullptr;
}

TEST_F(Hints, AStaleOneLosesAndDoublesNothing) {
  machine(4).peer().overlay.links.screen = [](PeerId, const wire::Header& header, const Payload&) {
    return header.kind() != wire::Hint::KIND;
  };
  machine(8).crash();
  machine(8).start();
  world.run_for(10s);
  EXPECT_TRUE(send(machine(4), "p8", "hello"));
  EXPECT_THAT(receivers_of("hello"), testing::ElementsAre(&machine(8)));
}

TEST_F(Hints, LaterMessagesDoNotOvertakeOneThatFollowedAStaleHint) {
  machine(4).peer().overlay.links.screen = [](PeerId, const wire::Header& header, const Payload&) {
    return header.kind() != wire::Hint::KIND;
  };
  machine(2).freeze();
  world.run_for(1min);
  machine(2).thaw();
  ASSERT_TRUE(converges_within(1min));
  // The frames that follow the hint are lost.
  machine(2).peer().overlay.links.screen = [this](PeerId, const wire::Header& header, const Payload&) {
    return header.kind() != wire::Envelope::KIND ||
           header.route().to(0).ring_id() != name.ring_id().value + (std::uint64_t{2} << 61U);
  };
  Texts sent;
  for (int i = 0; i < 20; ++i) {
    post(machine(4), "p8", sent.emplace_back(std::to_string(i)));
    world.run_for(30ms);
  }
  world.run_for(20s);
  EXPECT_EQ(inbox[&machine(8)], sent);
}

TEST_F(Hints, OnlyTheHolderCanLeaveOne) {
  Peer& impostor = machine(6).peer();
  wire::Hint hint;
  *hint.mutable_binding() =
      Binding{name, {}, *impostor.overlay.self.location(), impostor.naming.lease.incarnation(), 9, false, 90s}
          .sign(impostor.env.identity);
  impostor.overlay.router.send(*machine(4).peer().overlay.self.location(), hint);
  world.run_for(1s);
  EXPECT_TRUE(send(machine(4), "p8", "hello"));
  EXPECT_THAT(receivers_of("hello"), testing::ElementsAre(&machine(8)));
}

}  // namespace
}  // namespace chordd::test
