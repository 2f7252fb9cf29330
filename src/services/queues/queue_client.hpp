#pragma once

#include <list>
#include <map>
#include <memory>

#include "proto/queue.pb.h"
#include "services/pubsub/subscription_client.hpp"
#include "services/store/store_client.hpp"

namespace chordd {

/// A worker's side of the queues: takes jobs, sleeps until it is woken, and keeps their leases alive until
/// they are settled.
class QueueClient {
 public:
  using Jobs = std::vector<chord::Job>;
  /// The take goes on for as long as this is kept.
  using PendingTake = std::shared_ptr<void>;

  QueueClient(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& subscription_client,
              StoreClient& store);

  /// The queue has passed check_queue. The timeout is for each question to its owner, and a failure
  /// counts only once the wait is over.
  [[nodiscard]] PendingTake take(const std::string& queue, std::size_t most, Duration wait, Duration timeout,
                                 Callback<Jobs> done);
  /// Whatever comes of it, the leases are no longer renewed.
  void settle(const std::vector<std::uint64_t>& tokens, wire::Settle::Verdict verdict, Duration timeout,
              const Callback<void>& done);
  void count(const std::string& queue, Duration timeout, Callback<chord::QueueStat> done,
             chord::Consistency consistency = {});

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

  struct Held {
    std::string queue;
    wire::Job job;
  };

  void ask(const std::shared_ptr<Taker>& taker);
  void on_taken(const std::weak_ptr<Taker>& weak, const std::string& queue, std::uint64_t wakes,
                const Result<wire::Taken>& answer);
  WaitList& wait_list(const std::string& queue);
  void on_wake(const Caller& caller, const wire::Wake& question);
  /// Takes the first that is asleep, and wants so many jobs, off the list. Null if there is none.
  std::shared_ptr<Taker> next_taker(const std::string& queue, std::size_t jobs);
  void wake_next(const std::string& queue);
  Duration lease() const;
  std::vector<wire::Settle> group(const std::vector<std::uint64_t>& tokens,
                                  wire::Settle::Verdict verdict) const;
  void renew();

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  SubscriptionClient& subscription_client_;
  StoreClient& store_;
  std::map<std::string, WaitList> wait_lists_;
  std::map<std::uint64_t, Held> held_;
  std::uint64_t tokens_made_ = 0;
  Timer renewal_timer_;
  Timer retry_timer_;
};

}  // namespace chordd
