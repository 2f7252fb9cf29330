#pragma once

#include <deque>
#include <map>
#include <set>

#include "services/pubsub/subscription_client.hpp"
#include "services/queues/queue_index.hpp"
#include "services/queues/take_dedup_cache.hpp"
#include "services/store/replication.hpp"
#include "services/store/store_client.hpp"

namespace chordd {

/// The owner's side of the queues in its arc: leases jobs, takes them back, and wakes those who wait. All
/// that a later owner needs is in the records and the directory. While a new owner is still copying a large
/// queue, it has a holder answer in its place.
class QueueServer {
 public:
  QueueServer(Overlay& overlay, LocalStore& local_store, HolderLocator& locator, RangeKeeper& ranges,
              QuorumWriter& writer, QueueRefresh& refresh, Replication& replication,
              SubscriptionRegistry& subscription_registry, SubscriptionClient& subscription_client,
              StoreClient& store);

 private:
  struct Queue {
    Queue(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    std::string name;
    QueueIndex index;
    std::deque<std::string> sleepers;
    std::set<std::string> asleep;
    /// Those that were woken and are waited for until then.
    std::size_t woken = 0;
    TimePoint woken_until;
    TimePoint last_used;
    /// A holder answers for it, and keeps its leases.
    bool delegated = false;
    /// Until then this peer answers for it in the owner's place.
    TimePoint standing_in_until = TimePoint::min();
    /// The ring time of the last push that was made without the majority.
    std::uint64_t provisional_at = 0;
    Timer timer;
  };

  void on_take(const Caller& caller, const wire::Take& question);
  void on_settle(const Caller& caller, const wire::Settle& question);
  void on_ask_count(const Caller& caller, const wire::AskCount& question);
  /// The action hears whether a quorum vouches for the queue. With `stale` it runs even where nothing could
  /// be written.
  template <class Answer, class Question>
  void serve(const Caller& caller, const Question& question, bool stale,
             const std::function<void(Queue&, bool)>& action);
  template <class Answer, class Question>
  void delegate(const Caller& caller, Question question, const Holder& holder);
  void send_answer(const Caller& caller, const wire::Take& question, const wire::Taken& answer);
  template <class Question, class Answer>
  void send_answer(const Caller& caller, const Question& /*question*/, const Answer& answer) {
    overlay_.rpc.reply(caller, answer);
  }
  Result<Queue*> open(const std::string& name, bool delegated);
  void answer_take(const Caller& caller, const wire::Take& question, Queue& queue, bool vouched);
  void follow(Queue& queue, const Version& id, const Record& record);
  bool answers_for(const Queue& queue) const;
  void on_record(const Record& record, bool erased);
  void on_worker(const std::string& name, const std::string& worker);
  void review_arc();

  Queue* load(const std::string& name);
  void add_sleeper(Queue& queue, const std::string& name);
  wire::Taken take(Queue& queue, const wire::Take& question);
  std::optional<Record> rewrite(Queue& queue, const Version& id, QueueIndex::Job job, Duration lease);
  void give_back(Queue& queue, const Version& id, bool counts);
  void remove(const std::string& name, const std::vector<Version>& ids, Callback<chord::Stored> done);
  void tend(const std::string& name);
  void wake(Queue& queue);

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  HolderLocator& locator_;
  RangeKeeper& ranges_;
  QuorumWriter& writer_;
  QueueRefresh& refresh_;
  Replication& replication_;
  SubscriptionRegistry& subscription_registry_;
  SubscriptionClient& subscription_client_;
  StoreClient& store_;
  std::map<std::string, Queue, std::less<>> queues_;
  TakeDedupCache takes_;
  /// The indexes are ahead of a disk that has failed.
  bool stale_ = false;
  /// No commit has succeeded since.
  bool failing_ = false;
  Timer arc_timer_;
};

}  // namespace chordd
