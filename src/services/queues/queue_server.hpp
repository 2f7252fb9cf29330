#pragma once

#include <deque>
#include <map>
#include <set>

#include "core/destination.hpp"
#include "services/pubsub/subsystem.hpp"
#include "services/queues/queue_index.hpp"
#include "services/queues/take_dedup_cache.hpp"
#include "services/queues/worker_roster.hpp"
#include "services/store/subsystem.hpp"

namespace chordd {

/// The owner's side of the queues in its arc: leases jobs, takes them back, and wakes those who wait. All
/// that a later owner needs is in the records and the directory. While a new owner is still copying a large
/// queue, it has a holder answer in its place.
///
/// queue_server.cpp loads and tends the queues, queue_server_takes.cpp hands jobs out, and
/// queue_server_verdicts.cpp ends their tries.
class QueueServer {
 public:
  struct Queue {
    Queue(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    std::string name;
    QueueIndex index;
    WorkerRoster roster;
    TimePoint roster_due;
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

  /// A job that leaves the queue.
  struct Ending {
    Version id;
    /// For its batch, if it has one. Without it the batch gets no result.
    std::optional<job::Outcome> outcome;
    /// It has not run, so its result does not keep it from being submitted again.
    bool purged = false;
  };

  QueueServer(Overlay& overlay, RecordsSubsystem& records, RangesSubsystem& ranges, StoreSubsystem& store,
              PubSubSubsystem& pubsub);

  /// Runs the action once the question's queue is up to date, or else answers for it. The action hears
  /// whether a quorum vouches for the queue. With `stale` it runs even where nothing could be written.
  template <class Answer, class Question>
  void serve(const Caller& caller, const Question& question, bool stale,
             const std::function<void(Queue&, bool)>& action);
  /// Null unless it is loaded. A queue may be unloaded in any later turn of the event loop.
  Queue* find(const std::string& name);
  /// For a queue whose index has got ahead of the disk.
  void unload(const std::string& name) { queues_.erase(name); }
  /// `more` are written together with the jobs' ends.
  void remove(Queue& queue, const std::vector<Ending>& endings, Callback<chord::Stored> done,
              std::vector<Record> more = {});

 private:
  void on_take(const Caller& caller, const wire::Take& question);
  void on_settle(const Caller& caller, const wire::Settle& question);
  template <class Answer, class Question>
  void delegate(const Caller& caller, Question question, const Holder& holder);
  void send_answer(const Caller& caller, const wire::Take& question, const wire::Taken& answer);
  template <class Question, class Answer>
  void send_answer(const Caller& caller, const Question& /*question*/, const Answer& answer) {
    overlay_.rpc.reply(caller, answer);
  }
  Result<Queue*> open(const std::string& name, bool delegated);
  void follow(Queue& queue, const Version& id, const Record& record);
  bool answers_for(const Queue& queue) const;
  void on_record(const Record& record, bool erased);
  void on_worker(const std::string& name, const std::string& worker);
  void review_arc();
  /// A former super peer gives that memory back once its last queue has gone.
  void free_takes_if_demoted();
  Queue* load(const std::string& name);
  void add_sleeper(Queue& queue, const std::string& name);
  void tend(const std::string& name);
  void wake(Queue& queue);

  void answer_take(const Caller& caller, const wire::Take& question, Queue& queue, bool vouched);
  wire::Taken repeat_take(Queue& queue, const wire::Take& question);
  wire::Taken take(Queue& queue, const wire::Take& question);
  std::optional<Record> rewrite(Queue& queue, const Version& id, QueueIndex::Job job, Duration lease);

  static Duration lease_of(std::uint32_t milliseconds);
  bool renew(Queue& queue, const wire::Job& held, Duration lease);
  void finish(const Caller& caller, Queue& queue, const wire::Settle& question);
  void end_lease(Queue& queue, const Version& id);
  void release(Queue& queue, const Version& id);
  void fail(Queue& queue, const Version& id, const job::Failure& failure);
  void bury(Queue& queue, const Version& id);
  std::optional<Record> result_of(Queue& queue, const Ending& ending);

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  const VersionClock& time_;
  HolderLocator& locator_;
  RangeKeeper& ranges_;
  QuorumWriter& writer_;
  QueueRefresh& refresh_;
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

template <class Answer, class Question>
void QueueServer::serve(const Caller& caller, const Question& question, bool stale,
                        const std::function<void(Queue&, bool)>& action) {
  const std::string& name = question.queue();
  if (!check_queue(name)) {
    ++env_.counters.frames_malformed;
    return;
  }
  const auto act = [this, caller, name, action, delegated = question.delegated(),
                    stale](const Result<bool>& vouched) {
    const RingId id = queue_position(name);
    const std::optional<Error> obstacle = vouched ? writer_.obstacle(id) : vouched.error();
    if (obstacle && (!vouched || !stale)) return overlay_.rpc.reply(caller, refusing<Answer>(*obstacle));
    Result<Queue*> queue = open(name, delegated);
    // Whether to go on without a quorum is for the owner to decide, once it has surveyed its arc.
    if (queue && !*vouched && (delegated || !ranges_.surveyed()))
      queue =
          Error{ErrorCode::Unreachable, "no majority of replicas answers yet; the ring may be converging"};
    if (!queue) return overlay_.rpc.reply(caller, refusing<Answer>(queue.error()));
    // One holder of two can vouch that nothing safe is missing, but not that a provisional push will last.
    const bool unmerged = ranges_.lacks_majority(id) && ranges_.awaits_merge(id, (*queue)->provisional_at);
    action(**queue, *vouched && !unmerged && !obstacle);
  };
  if (question.delegated()) return refresh_.when_fresh(name, act);
  ranges_.when_ready(queue_position(name), RangeKeeper::Need::Read, [=, this] {
    if (const Holder* holder = refresh_.stand_in(name)) return delegate<Answer>(caller, question, *holder);
    if (ranges_.rule(queue_position(name)) != RangeKeeper::Rule::Recorded) return act(true);
    refresh_.when_fresh(name, act);
  });
}

template <class Answer, class Question>
void QueueServer::delegate(const Caller& caller, Question question, const Holder& holder) {
  if (Queue* queue = load(question.queue())) queue->delegated = true;
  question.set_delegated(true);
  overlay_.rpc.ignore_repeats(caller);
  const Rpc::Addressee addressee = locator_.find(holder);
  overlay_.rpc.ask<Answer>(
      addressee, question, locator_.timeout(addressee, batch_bytes),
      [this, caller, question](const Result<Answer>& answer) {
        send_answer(
            caller, question,
            answer ? *answer
                   : refusing<Answer>({ErrorCode::Unreachable, "a replica of the queue does not answer"}));
      });
}

}  // namespace chordd
