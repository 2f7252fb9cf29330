#pragma once

#include <list>
#include <map>
#include <memory>

#include "services/pubsub/subscription_client.hpp"
#include "services/queues/held_jobs.hpp"

namespace chordd {

/// Takes jobs for this peer's programs, and sleeps until it is woken if there are none. HeldJobs has them
/// from then on.
class QueueClient {
 public:
  using Jobs = std::vector<chord::Job>;
  /// The take goes on for as long as this is kept.
  using PendingTake = std::shared_ptr<void>;

  /// Of a take for a worker that HeldJobs has enlisted.
  struct Work {
    std::uint64_t worker;
    /// So many of the jobs would have to wait their turn.
    std::size_t ahead;
  };

  QueueClient(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& subscription_client,
              StoreClient& store, HeldJobs& held);

  /// The queue has passed check_queue. The timeout is for each question to its owner, and a failure
  /// counts only once the wait is over.
  [[nodiscard]] PendingTake take(const std::string& queue, std::size_t most, Duration wait, Duration timeout,
                                 Callback<Jobs> done, const Work& work = {});

 private:
  struct Taker {
    explicit Taker(Clock& clock)
        : timer(clock, [this] {
            finish(trouble ? Result<Jobs>(*trouble) : Result<Jobs>(Jobs()).marked(provisional));
          }) {}

    /// The callback may destroy the taker.
    void finish(const Result<Jobs>& result) {
      timer.cancel();
      std::exchange(done, nullptr)(result);
    }

    std::string queue;
    std::size_t most = 1;
    Work work{};
    TimePoint wait_until;
    Duration timeout{};
    Callback<Jobs> done;
    std::optional<Error> trouble;
    /// The last answer that the queue is empty was.
    bool provisional = false;
    Timer timer;
  };

  /// The takers of one queue that have found it empty.
  struct WaitList {
    std::list<std::weak_ptr<Taker>> takers;
    /// Counts the calls to wake, since one may overtake the answer that sends a taker to sleep.
    std::uint64_t wakes = 0;
    TimePoint last_used;
  };

  void ask(const std::shared_ptr<Taker>& taker);
  void on_taken(const std::weak_ptr<Taker>& weak, const std::string& queue, std::uint64_t wakes,
                const Result<wire::Taken>& answer);
  WaitList& wait_list(const std::string& queue);
  void on_wake(const Caller& caller, const wire::Wake& question);
  /// Takes the first that is asleep, and wants so many jobs, off the list. Null if there is none.
  std::shared_ptr<Taker> next_taker(const std::string& queue, std::size_t jobs);
  void wake_next(const std::string& queue);
  Jobs hold(const std::string& queue, const wire::Taken& answer, std::uint64_t worker);

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  SubscriptionClient& subscription_client_;
  StoreClient& store_;
  HeldJobs& held_;
  std::map<std::string, WaitList> wait_lists_;
  Deferred turned_away_;
  Timer retry_timer_;
};

}  // namespace chordd
