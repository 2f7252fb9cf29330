#include <gmock/gmock.h>
#include "support/data_fleet.hpp"

namespace chordd::test {
namespace {

using testing::ElementsAre;

class JobGrid : public DataFleet {
 protected:
  void SetUp() override { grow(4, 3); }

  void schedule(std::string_view payload, int priority, Duration delay = {}) {
    StoreClient::NewJob job{payload};
    job.note.set_priority(priority);
    ASSERT_TRUE(succeeded(complete<chord::Stored>(
        [&](const auto& done) { of(machine(4)).store.client.push_jobs("q", {job}, delay, 10s, done); })));
  }

  Jobs take_as(Machine& at, std::uint64_t worker, std::size_t most = 1, Duration wait = {},
               std::size_t ahead = 0) {
    QueueClient::PendingTake pending;
    return *complete<Jobs>([&](const auto& done) {
      pending = of(at).queues.client.take("q", most, wait, 10s, done, {worker, ahead});
    });
  }

  void conclude(Machine& at, const chord::Job& job, const job::Outcome& outcome) {
    const auto verdict = outcome.has_failure() ? wire::Settle::FAILED : wire::Settle::FINISHED;
    ASSERT_TRUE(succeeded(complete<void>(
        [&](const auto& done) { of(at).queues.held.settle({job.token}, verdict, 40s, done, {outcome}); })));
  }

  void finish_with(Machine& at, const chord::Job& job, const std::string& output) {
    job::Outcome outcome;
    outcome.set_output(output);
    conclude(at, job, outcome);
  }

  void fail_for(Machine& at, const chord::Job& job, const std::string& reason) {
    job::Outcome outcome;
    outcome.mutable_failure()->set_reason(reason);
    conclude(at, job, outcome);
  }

  job::Listing peek(const std::string& queue) {
    return *complete<job::Listing>(
        [&](const auto& done) { of(machine(4)).queues.requests.peek(queue, {}, 40s, done); });
  }

  Result<job::Progress> submit(const Texts& jobs) {
    job::Submission submission;
    submission.set_batch(7);
    submission.set_first(1);
    submission.set_tries(5);
    submission.mutable_jobs()->Assign(jobs.begin(), jobs.end());
    return complete<job::Progress>(
        [&](const auto& done) { of(machine(4)).queues.requests.submit("q", submission, 40s, done); });
  }

  job::Progress collect(std::uint64_t count, bool in_order = true) {
    job::Collection collection;
    collection.set_batch(7);
    collection.set_in_order(in_order);
    for (std::uint64_t number = 1; number <= count; ++number) collection.add_wanted(number);
    return *complete<job::Progress>(
        [&](const auto& done) { of(machine(4)).queues.requests.collect("q", collection, 40s, done); });
  }

  static Texts outputs(const job::Progress& progress) {
    Texts texts;
    for (const job::Result& each : progress.results()) texts.push_back(each.outcome().output());
    return texts;
  }

  void lose_owner() {
    owner_of(queue_keys("q").from).crash();
    world.run_for(12s);
  }
};

TEST_F(JobGrid, PrioritiesAndDelaysOutlastTheOwner) {
  schedule("late", 9, 1min);
  schedule("low", -1);
  schedule("usual", 0);
  schedule("high", 1);
  lose_owner();
  EXPECT_EQ(count(machine(5), 40s)->delayed, 1U);
  EXPECT_THAT(payloads(take(machine(5), 9)), ElementsAre("high", "usual", "low"));
  EXPECT_TRUE(take(machine(5), 1, 40s).empty());
  EXPECT_THAT(payloads(take(machine(5), 1, 12s)), ElementsAre("late"));
}

TEST_F(JobGrid, ADeadLetterKeepsTheIdAndTheLastFailure) {
  push(machine(4), {"bad"}, 2);
  const chord::Job first = take(machine(5), 1).at(0);
  fail_for(machine(5), first, "first");
  world.run_for(1s);
  lose_owner();
  EXPECT_EQ(peek("q").jobs(0).last_failure().reason(), "first");
  fail_for(machine(6), take(machine(6), 1).at(0), "second");
  world.run_for(5s);
  const job::Listing::Job letter = peek("q.dead").jobs(0);
  EXPECT_EQ(letter.id(), first.id);
  EXPECT_EQ(letter.last_failure().reason(), "second");
  EXPECT_EQ(letter.last_failure().worker(), "p6");
  const Peer& owner = of(owner_of(queue_keys("q").from));
  EXPECT_TRUE(owner.env.disk.scan(queue_keys(failures_annex("q")), 9, true).empty());
}

TEST_F(JobGrid, AReleaseCostsNoTry) {
  push(machine(4), {"job"}, 1);
  for (int i = 0; i < 3; ++i) {
    const chord::Job job = take(machine(5), 1).at(0);
    EXPECT_EQ(job.tries, 1U);
    settle(machine(5), job, wire::Settle::UNUSED);
  }
}

TEST_F(JobGrid, AFailedJobWaitsForAnotherWorkerOnlyWhileThatIsThere) {
  const std::uint64_t broken = of(machine(5)).queues.held.enlist("q", 1);
  const std::uint64_t busy = of(machine(6)).queues.held.enlist("q", 1);
  push(machine(4), {"long", "other"});
  ASSERT_EQ(take_as(machine(6), busy).size(), 1U);
  fail_for(machine(5), take_as(machine(5), broken).at(0), "broken");
  EXPECT_TRUE(take_as(machine(5), broken, 1, 4min).empty());
  EXPECT_EQ(count(machine(4))->workers, 2U);
  machine(6).crash();
  world.run_for(30s);
  EXPECT_EQ(take_as(machine(5), broken, 2).size(), 2U);
}

TEST_F(JobGrid, AWorkerThatFailsEverythingStandsBack) {
  const std::uint64_t broken = of(machine(5)).queues.held.enlist("q", 1);
  const std::uint64_t busy = of(machine(6)).queues.held.enlist("q", 1);
  push(machine(4), std::vector<std::string_view>(100, "job"));
  ASSERT_EQ(take_as(machine(6), busy).size(), 1U);
  int spoilt = 0;
  for (const Duration end = world.now() + 1min; world.now() < end && spoilt < 100;) {
    for (const chord::Job& job : take_as(machine(5), broken, 1, 1s)) {
      EXPECT_EQ(job.tries, 1U);
      fail_for(machine(5), job, "broken");
      ++spoilt;
    }
  }
  // Three at once, and then one after each pause of 1, 2, 4, 8 and 16 seconds.
  EXPECT_EQ(spoilt, 8);
}

TEST_F(JobGrid, ALastTryIsNotFetchedAhead) {
  const std::uint64_t worker = of(machine(5)).queues.held.enlist("q", 1);
  push(machine(4), {"a", "b"}, 2);
  push(machine(4), {"only once"}, 1);
  push(machine(4), {"c"}, 2);
  EXPECT_THAT(payloads(take_as(machine(5), worker, 9, {}, 9)), ElementsAre("a", "b"));
  EXPECT_THAT(payloads(take_as(machine(5), worker, 9, {}, 8)), ElementsAre("only once", "c"));
}

TEST_F(JobGrid, AJobThatRunsTwiceHasOneResultWhichOutlastsTheOwner) {
  ASSERT_TRUE(succeeded(submit({"a", "b", "c"})));
  const Jobs jobs = take(machine(5), 3);
  // A second run of each, as by a worker whose lease was thought to be over.
  const wire::Settle lease = of(machine(5)).queues.held.lease_of(jobs.at(0).token);
  ASSERT_TRUE(of(machine(6)).queues.held.adopt(jobs[0].token, lease, 0));
  finish_with(machine(5), jobs[2], "C");
  EXPECT_TRUE(outputs(collect(3)).empty());
  EXPECT_THAT(outputs(collect(3, false)), ElementsAre("C"));
  finish_with(machine(5), jobs[0], "A");
  finish_with(machine(6), jobs[0], "A again");
  lose_owner();
  finish_with(machine(5), jobs[1], "B");
  EXPECT_THAT(outputs(collect(3)), ElementsAre("A", "B", "C"));
  EXPECT_EQ(submit({"a", "b", "c"})->unfinished(), 0U);
  EXPECT_TRUE(failed_with(submit({"a", "x"}), ErrorCode::Failed, "line 2 differs"));
}

TEST_F(JobGrid, AWithdrawnJobIsMissingAndItsWorkerIsTold) {
  ASSERT_TRUE(succeeded(submit({"a", "b"})));
  const chord::Job job = take(machine(5), 1).at(0);
  world.run_for(20s);
  EXPECT_FALSE(of(machine(5)).queues.held.is_withdrawn(job.token));
  of(machine(4)).queues.requests.withdraw("q", 7);
  world.run_for(7s);
  EXPECT_TRUE(of(machine(5)).queues.held.is_withdrawn(job.token));
  finish_with(machine(5), job, "too late");
  const job::Progress progress = collect(2);
  EXPECT_THAT(progress.missing(), ElementsAre(1, 2));
}

}  // namespace
}  // namespace chordd::test
