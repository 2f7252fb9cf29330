#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

/// Puts that carry their value with the question for a ticket.
class QuickPut : public DataFleet {
 protected:
  void SetUp() override {
    grow(3, 2);
    ASSERT_TRUE(succeeded(put(machine(3), "key", "first")));
    world.run_for(5s);
  }

  Duration time_of_put(const std::string& value) {
    const Duration begun = world.now();
    EXPECT_TRUE(succeeded(put(machine(3), "key", value)));
    return world.now() - begun;
  }

  wire::AskTicket question_with(const std::string& value, std::uint64_t time) {
    wire::AskTicket question;
    question.set_key(value_key("key"));
    question.set_count(1);
    encode_head({question.key(), {time, time}}, *question.mutable_record());
    question.mutable_record()->set_value(value);
    return question;
  }

  wire::Ticket ticket_for(const wire::AskTicket& question) {
    return *complete<wire::Ticket>([&](const auto& done) {
      of(machine(3)).overlay.rpc.ask<wire::Ticket>(position_of(question.key()), question, 5s, done);
    });
  }

  bool is_written(const wire::AskTicket& question) { return ticket_for(question).has_written(); }

  std::uint64_t ring_time() { return of(owner_of(value_key("key"))).records.version_clock.now(); }
};

TEST_F(QuickPut, ASmallValueTakesARoundTripLessThanALargeOne) {
  world.run_for(20s);
  const Duration small = time_of_put("small");
  world.run_for(20s);
  EXPECT_LE(small + 20ms, time_of_put(std::string(10'000, 'x')));
}

TEST_F(QuickPut, KeysInSteadyUseSaveTheQuestionForTheirVersionAndIdleOnesCostNothing) {
  int fetches = 0;
  for (Machine* each : super_peers()) {
    of(*each).overlay.links.screen = [&](PeerId, const wire::Header& header, const Payload&) {
      fetches += header.kind() == wire::Fetch::KIND ? 1 : 0;
      return true;
    };
  }
  world.run_for(20s);
  const Duration lone = time_of_put("lone");
  world.run_for(20s);
  fetches = 0;
  time_of_put("another lone one");
  world.run_for(5s);
  EXPECT_EQ(fetches, 2);
  time_of_put("second");
  for (int i = 0; i < 10; ++i) {
    world.run_for(3100ms);
    EXPECT_LE(time_of_put("steady") + 15ms, lone);
  }
  world.run_for(11s);
  fetches = 0;
  world.run_for(1min);
  EXPECT_EQ(fetches, 0);
}

TEST_F(QuickPut, AWriterWhoseRingTimeIsBehindStillReplacesTheValue) {
  ASSERT_TRUE(is_written(question_with("ahead", ring_time() + 900'000)));
  ASSERT_TRUE(succeeded(put(machine(4), "key", "later")));
  EXPECT_EQ(value_of(machine(3), "key"), "later");
  EXPECT_FALSE(is_written(question_with("behind", ring_time() - 1'000'000)));
}

TEST_F(QuickPut, ARepeatThatWasOverwrittenIsInDoubtOnlyAtANewOwner) {
  wire::AskTicket lost = question_with("lost", ring_time());
  wire::AskTicket written = question_with("written", ring_time() + 1);
  ASSERT_TRUE(is_written(written));
  world.run_for(1s);
  ASSERT_TRUE(succeeded(put(machine(4), "key", "later")));
  lost.set_again(true);
  EXPECT_FALSE(ticket_for(lost).in_doubt());
  owner_of(value_key("key")).crash();
  EXPECT_EQ(value_of(machine(3), "key"), "later");
  written.set_again(true);
  EXPECT_TRUE(ticket_for(written).in_doubt());
  EXPECT_EQ(value_of(machine(3), "key"), "later");
}

TEST_F(QuickPut, ARepeatIsInDoubtHoweverSoonOrLateAfterTheOwnersCrashItComes) {
  start(RoleSetting::Super);
  ASSERT_TRUE(converges_within(1min));
  world.run_for(10s);
  std::vector<wire::AskTicket> written;
  for (int i = 0; i < 100; ++i) {
    written.push_back(question_with("written", ring_time() + 1));
    ASSERT_TRUE(is_written(written.back()));
  }
  ASSERT_TRUE(succeeded(put(machine(4), "key", "later")));
  owner_of(value_key("key")).crash();
  std::size_t in_doubt = 0;
  for (std::size_t i = 0; i < written.size(); ++i) {
    written[i].set_again(true);
    of(machine(3))
        .overlay.rpc.ask<wire::Ticket>(
            position_of(written[i].key()), written[i], 20s,
            [&](const Result<wire::Ticket>& ticket) { in_doubt += ticket && ticket->in_doubt() ? 1U : 0U; });
    // The last ones come when the crashed holder has long been replaced.
    world.run_for(i < 80 ? 2ms : 500ms);
  }
  world.run_for(20s);
  EXPECT_EQ(in_doubt, written.size());
  EXPECT_EQ(value_of(machine(3), "key"), "later");
}

TEST_F(QuickPut, ARepeatIsInDoubtAtAnOwnerThatHasCrashedAndReturned) {
  wire::AskTicket written = question_with("written", ring_time() + 1);
  ASSERT_TRUE(is_written(written));
  ASSERT_TRUE(succeeded(put(machine(4), "key", "later")));
  Machine& owner = owner_of(value_key("key"));
  owner.crash();
  owner.start();
  ASSERT_TRUE(converges_within(1min));
  written.set_again(true);
  EXPECT_TRUE(ticket_for(written).in_doubt());
}

TEST_F(QuickPut, ARepeatIsAcknowledgedAndUndoesNoLaterWrite) {
  const wire::AskTicket question = question_with("repeated", ring_time());
  ASSERT_TRUE(is_written(question));
  ASSERT_TRUE(succeeded(put(machine(4), "key", "later")));
  EXPECT_TRUE(is_written(question));
  EXPECT_EQ(value_of(machine(3), "key"), "later");
}

}  // namespace
}  // namespace chordd::test
