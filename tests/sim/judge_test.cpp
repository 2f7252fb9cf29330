#include "sim/judge.hpp"

#include <gmock/gmock.h>

#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"
#include "sim/channel_judge.hpp"
#include "sim/data_judge.hpp"
#include "sim/endpoint.hpp"
#include "sim/topic_judge.hpp"

namespace chordd::sim {
namespace {

using testing::Contains;
using testing::HasSubstr;
using testing::IsEmpty;

/// A calm network of eight super peers, in which each test plants one fault behind the judge's back.
class PlantedFault : public testing::Test {
 protected:
  PlantedFault() {
    for (int i = 0; i < 8; ++i) {
      Settings settings{.role = RoleSetting::Super};
      if (i > 0) settings.join = {machine(0).address()};
      world.add(settings).start();
    }
    world.run_for(1min);
    judge.declare_calm();
  }

  Machine& machine(std::size_t number) { return world.machines()[number]; }

  /// Puts a function between a peer and the judge that watches its deliveries.
  template <class Tamper>
  void tamper_with_deliveries(Machine& at, Tamper tamper) {
    auto& deliver = at.peer().messaging.mailbox.deliver;
    deliver = [tamper, honest = deliver](const Delivery& delivery) {
      tamper(honest, delivery);
      return Acceptance::Taken;
    };
  }

  const std::vector<std::string>& verdict() {
    judge.survey();
    world.run_for(11s);
    judge.survey();
    return judge.violations();
  }

  World world{1, uniform_delays(10ms)};
  Judge judge{world, 10s, 16};
  ChannelJudge channels{world, judge, 1};
  TopicJudge topics{world, judge, 1, true, 0};
  DataJudge data{world, judge, 1, false};
};

TEST_F(PlantedFault, NoneLeavesNoViolation) {
  judge.look_up(machine(1), RingId{5});
  judge.look_up(machine(1), RingId{5});
  judge.send(machine(1), machine(2));
  judge.broadcast(machine(3));
  EXPECT_THAT(verdict(), IsEmpty());
  EXPECT_TRUE(judge.idle());
}

TEST_F(PlantedFault, ASecondRingIsCaught) {
  world.add({}).start();
  EXPECT_THAT(verdict(), Contains(HasSubstr("ring: ")));
}

TEST_F(PlantedFault, ALookupAtTheWrongOwnerIsCaught) {
  Machine& hermit = world.add({});
  hermit.start();
  world.run_for(1s);
  judge.look_up(hermit, machine(2).peer().overlay.self.ring_id());
  EXPECT_THAT(verdict(), Contains(HasSubstr("answered by p8, not the owner")));
}

TEST_F(PlantedFault, AnUnansweredLookupIsCaught) {
  world.network.set_barrier([](const Station&, const Station&) { return true; });
  judge.look_up(machine(1), machine(2).peer().overlay.self.ring_id());
  machine(1).freeze();
  EXPECT_THAT(verdict(), Contains(HasSubstr("was not answered")));
}

TEST_F(PlantedFault, ANameAtTheWrongLocationIsCaught) {
  Peer& peer = machine(4).peer();
  wire::Bind bind;
  *bind.mutable_binding() =
      Binding{
          peer.naming.lease.name(), {}, {RingId{1}}, peer.naming.lease.incarnation(), UINT64_MAX, false, 1h}
          .sign(peer.env.identity);
  peer.overlay.rpc.ask<wire::BindResult>(peer.naming.lease.name().ring_id(), bind, 1s, [](const auto&) {});
  world.run_for(200ms);
  EXPECT_THAT(judge.survey().first_flaw, HasSubstr("name: p4"));
  EXPECT_THAT(judge.violations(), Contains(HasSubstr("name: p4")));
}

TEST_F(PlantedFault, AMessageDeliveredTwiceIsCaughtEvenAmidFaults) {
  tamper_with_deliveries(machine(2), [](const auto& deliver, const Delivery& delivery) {
    deliver(delivery);
    deliver(delivery);
  });
  judge.note_fault();
  judge.send(machine(1), machine(2));
  EXPECT_THAT(verdict(), Contains(HasSubstr("p2 got number 0 twice")));
}

TEST_F(PlantedFault, AMessageAtTheWrongPeerAndAFalseReceiptAreCaught) {
  tamper_with_deliveries(machine(2), [this](const auto&, const Delivery& delivery) {
    machine(3).peer().messaging.mailbox.deliver(delivery);
  });
  judge.send(machine(1), machine(2));
  EXPECT_THAT(verdict(), Contains(HasSubstr("p3 got number 0, which was not for it")));
  EXPECT_THAT(verdict(), Contains(HasSubstr("has a receipt but never arrived")));
}

TEST_F(PlantedFault, AnIncompleteBroadcastIsCaught) {
  tamper_with_deliveries(machine(6), [](const auto&, const Delivery&) {});
  judge.broadcast(machine(1));
  EXPECT_THAT(verdict(), Contains(HasSubstr("broadcast: number 0 from p1 did not reach p6")));
}

TEST_F(PlantedFault, AReliableMessageThatComesTwiceIsCaught) {
  tamper_with_deliveries(machine(2), [](const auto& deliver, const Delivery& delivery) {
    deliver(delivery);
    deliver(delivery);
  });
  channels.send_reliably(machine(1), machine(2));
  EXPECT_THAT(verdict(), Contains(HasSubstr("reliable: p2 got number 0 twice")));
}

TEST_F(PlantedFault, APublicationThatComesTwiceOrToTheWrongListenerIsCaught) {
  std::vector<std::pair<std::string, std::string>> seen;
  const auto note = [&](const Publication& publication) {
    seen.emplace_back(publication.topic, publication.bundle);
    return Acceptance::Taken;
  };
  Subscriptions::Changes changes;
  ASSERT_TRUE(machine(7).peer().pubsub.subscriptions.add({"topics", "news.today"}, 1, note, changes));
  for (int i = 0; i < 100 && seen.empty(); ++i) {
    topics.publish(machine(7));
    world.run_for(5s);
  }
  ASSERT_THAT(verdict(), IsEmpty());
  const Publication again{"topics", seen.at(0).first, seen.at(0).second};
  topics.on_publication(machine(2), 0, again);
  topics.on_publication(machine(5), 0, again);
  topics.on_publication(machine(1), 0, again);
  topics.on_publication(machine(5), 1, again);
  for (const char* fault : {"twice", "without subscribing", "as did another of its group"})
    EXPECT_THAT(verdict(), Contains(HasSubstr(fault)));
}

TEST_F(PlantedFault, AStreamThatNeverArrivesIsCaught) {
  tamper_with_deliveries(machine(2), [](const auto&, const Delivery&) {});
  channels.stream(machine(1), {&machine(2)});
  EXPECT_THAT(verdict(), Contains(HasSubstr("stream: number 0 failed")));
}

TEST_F(PlantedFault, AcknowledgedWritesAndJobsThatVanishAreCaught) {
  for (int i = 0; i < 20; ++i) data.store.write(machine(1));
  data.queues.push(machine(1));
  EXPECT_THAT(verdict(), IsEmpty());
  for (Machine& each : world.machines()) each.records = {};
  data.store.read_all();
  EXPECT_THAT(verdict(), Contains(HasSubstr("store: ")));
  EXPECT_THAT(data.outstanding(), HasSubstr("job 0 is neither finished"));
}

TEST_F(PlantedFault, AWrongAnswerIsCaughtEvenAmidFaults) {
  for (int i = 0; i < 20; ++i) data.store.write(machine(1));
  data.queues.push(machine(1), false);
  EXPECT_THAT(verdict(), IsEmpty());
  judge.note_fault();
  data.referee.note_failure();
  for (Machine& each : world.machines()) each.records = {};
  data.queues.count(machine(2));
  data.store.read_all();
  EXPECT_THAT(verdict(), Contains(HasSubstr("which an acknowledged write has replaced")));
  EXPECT_THAT(verdict(), Contains(HasSubstr("p2 counts 0 jobs, not 1 to 1")));
}

TEST_F(PlantedFault, ARefusalIsCaughtIfNothingHasFailed) {
  data.store.write(machine(1));
  EXPECT_THAT(verdict(), IsEmpty());
  judge.note_fault();
  for (std::size_t i = 2; i < 8; ++i) machine(i).crash();
  data.store.read_all();
  EXPECT_THAT(verdict(), Contains(HasSubstr("no majority")));
}

TEST_F(PlantedFault, DataThatLeavesWithAnOrderlyDepartureIsCaught) {
  data.store.write(machine(1));
  EXPECT_THAT(verdict(), IsEmpty());
  judge.note_fault();
  Machine& leaver = *std::ranges::find_if(
      world.machines(), [](const Machine& each) { return each.records.records.size() > 1; });
  const MemoryDisk::Contents own = leaver.records;
  data.referee.note_leaving(leaver);
  leaver.stop();
  ASSERT_TRUE(world.run_until([&] { return !leaver.peer().membership.own.running(); }, 1min, 1ms));
  for (Machine& each : world.machines()) each.records = {};
  leaver.records = own;
  EXPECT_THAT(verdict(), Contains(HasSubstr("left in good order with the only key")));
}

TEST_F(PlantedFault, AMajorityThatLeavesWithAnOrderlyDepartureIsCaught) {
  data.store.write(machine(1));
  EXPECT_THAT(verdict(), IsEmpty());
  std::vector<Machine*> holders;
  for (Machine& each : world.machines()) {
    if (each.records.records.size() > 1) holders.push_back(&each);
  }
  ASSERT_EQ(holders.size(), 3U);
  judge.note_fault();
  data.referee.note_leaving(*holders[0]);
  holders[1]->crash();
  data.referee.note_left(*holders[0]);
  EXPECT_THAT(verdict(), Contains(HasSubstr("left in good order with the majority")));
}

TEST_F(PlantedFault, ADeadLetterIsLostWithItsDiskOnlyIfTheJobHasATombstone) {
  data.queues.push(machine(1));
  EXPECT_THAT(verdict(), IsEmpty());
  const KeyRange keys = queue_keys("jobs");
  const Machine& holder = *std::ranges::find_if(world.machines(), [&](const Machine& each) {
    return each.records.records.lower_bound(keys.from) != each.records.records.lower_bound(keys.before);
  });
  const Record job = holder.records.records.lower_bound(keys.from)->second;
  for (Machine& each : world.machines()) each.freeze();
  const auto lose_a_dead_letter = [&] {
    Machine& loser = world.add({});
    loser.records.records[job_key("jobs.dead", job.version)] = job;
    loser.retired = true;
    data.on_parting(loser);
    world.run_for(2 * word_in_flight);
  };
  lose_a_dead_letter();
  EXPECT_EQ(data.queues.lost(), 0U);
  world.add({}).records.records[job.key] = {job.key, job.version, true};
  lose_a_dead_letter();
  EXPECT_EQ(data.queues.lost(), 1U);
}

TEST_F(PlantedFault, AMissingReplicaIsCaught) {
  data.store.write(machine(1));
  EXPECT_THAT(verdict(), IsEmpty());
  EXPECT_EQ(data.outstanding(), "");
  std::ranges::find_if(world.machines(), [](const Machine& each) {
    return !each.records.records.empty() && each.records.records.begin()->first != range_table_key();
  })->records = {};
  EXPECT_THAT(data.outstanding(), HasSubstr("lacks"));
}

}  // namespace
}  // namespace chordd::sim
