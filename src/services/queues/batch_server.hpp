#pragma once

#include "services/queues/queue_server.hpp"

namespace chordd {

/// The owner's side of batches. A batch is nothing but its jobs, which carry their numbers, and the results
/// in its annex. So any later owner can go on with it, and whoever collects holds no lease.
class BatchServer {
 public:
  BatchServer(Overlay& overlay, QueueServer& server, RecordsSubsystem& records, RangeKeeper& ranges,
              StoreSubsystem& store);

 private:
  using Queue = QueueServer::Queue;
  /// The annex, the asking peer and its request.
  using WaiterKey = std::tuple<std::string, PeerId, std::uint64_t>;

  /// A Collect for which there is no result yet.
  struct Waiter {
    Waiter(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    Caller caller;
    wire::Collect question;
    TimePoint until;
    Timer timer;
  };

  /// Like QueueServer::serve, with the batch's results up to date too.
  template <class Question>
  void serve(const Caller& caller, const Question& question, std::uint64_t batch,
             const std::function<void(Queue&, bool)>& action);
  std::optional<wire::ResultNote> find_result(const Queue& queue, std::uint64_t batch,
                                              std::uint64_t number) const;
  job::Progress progress_of(const Queue& queue, std::uint64_t batch) const;
  void reply(const Caller& caller, const Result<job::Progress>& progress);

  void on_submit(const Caller& caller, const wire::Submit& question);
  Result<std::vector<Record>> new_jobs(const Queue& queue, const job::Submission& submission);
  Result<void> add_end(const Queue& queue, const job::Submission& submission, std::vector<Record>& records);

  void on_collect(const Caller& caller, const wire::Collect& question);
  void collect(const Caller& caller, const wire::Collect& question, TimePoint wait_until);
  job::Progress gather(const Queue& queue, const job::Collection& collection, bool vouched) const;
  void delete_delivered(const Queue& queue, const job::Collection& collection);
  void wait(const Caller& caller, const wire::Collect& question, TimePoint until);
  void on_record(const Record& record);

  Overlay& overlay_;
  Environment& env_;
  QueueServer& server_;
  LocalStore& local_store_;
  VersionClock& time_;
  RangeKeeper& ranges_;
  QueueRefresh& refresh_;
  QuorumWriter& writer_;
  Replication& replication_;
  std::map<WaiterKey, Waiter> waiters_;
};

}  // namespace chordd
