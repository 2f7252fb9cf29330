#pragma once

#include <functional>
#include <map>
#include <memory>

#include "chord/data.hpp"
#include "sim/data_referee.hpp"

namespace chordd::sim {

/// Judges two queues: one that every machine works on, failing one job in ten, and one that only fills.
///
/// At all times, a count that is not marked includes every safe push acknowledged before the question, and no
/// job is handed out unmarked after it was safely finished. At the end each acknowledged job is finished or
/// kept, unless it went with the last disk that had it.
class QueueJudge {
 public:
  /// It must exist before any machine starts.
  QueueJudge(World& world, Judge& judge, DataReferee& referee, std::uint64_t seed, bool with_workers);

  void push(Machine& from, bool worked_on = true);
  /// Of the queue that only fills. Now and then it takes a job instead, to see that the queue is not called
  /// empty.
  void count(Machine& from);
  /// The machine's disk is about to be lost, or to be switched off after an orderly leave.
  void on_parting(const Machine& machine);
  /// What is still amiss, now that all faults are over; empty if nothing is.
  std::string outstanding() const;
  /// Acknowledged jobs that went with the last disk that had them.
  std::size_t lost() const;

  std::vector<Trial> jobs;
  std::vector<Trial> counts;
  Answers push_answers;
  Answers count_answers;

 private:
  struct Job {
    bool worked_on = false;
    Duration acknowledged = Duration::max();
    bool provisional = false;
    bool finished = false;
    Duration safely_finished = Duration::max();
    bool lost = false;
    /// When a disk that had it last failed.
    Duration copy_lost = Duration::min();
    int handed_out = 0;
    int failed = 0;
    /// Of the queue, when it was pushed. A lease may not reach the next owner in time.
    const Machine* owner = nullptr;
  };

  void on_pushed(std::size_t serial, const Party& from, const Result<chord::Stored>& stored);
  /// These three leave out the disk of `parting`, which may be null.
  bool on_a_disk(const Machine* parting, const std::function<bool(const Machine&)>& is_there) const;
  bool job_kept(std::size_t serial, const Machine* parting) const;
  bool dead_letter_kept(std::size_t serial, const Machine* parting) const;
  std::size_t safe_backlog(Duration asked) const;
  void sample(Machine& from, std::size_t serial);
  void work(Machine& machine);
  void on_job(Machine& machine, const chord::Job& job, bool provisional, Duration asked);
  void settle(std::size_t serial, std::uint64_t token, Machine& machine);

  World& world_;
  Judge& judge_;
  DataReferee& referee_;
  Random random_;
  std::vector<Job> jobs_;
  std::map<const Machine*, std::shared_ptr<void>> workers_;
  std::multimap<const Machine*, std::shared_ptr<void>> samples_;
  std::size_t takes_ = 0;
  Duration last_loss_ = Duration::min();
};

}  // namespace chordd::sim
