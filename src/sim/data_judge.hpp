#pragma once

#include <map>
#include <memory>
#include <optional>

#include "chord/data.hpp"
#include "sim/judge.hpp"

namespace chordd::sim {

/// Judges the store and the queues, by looking at every disk.
///
/// Always: what is acknowledged is on a majority of disks at that moment. In calm, and once more at the end,
/// a read gives no value that an acknowledged write has replaced. At the end each key is on all of its
/// replicas, and each acknowledged job has been finished or is a dead letter. Only what went with the last
/// disk that had it, on a machine that is gone for good, may be missing.
class DataJudge {
 public:
  /// It must exist before any machine starts. With jobs, every machine works on them, and fails one in ten.
  DataJudge(World& world, Judge& judge, std::uint64_t seed, bool with_jobs);

  /// A put or a delete of one of a few keys.
  void write(Machine& from);
  void read(Machine& from);
  void push(Machine& from);
  /// What is still amiss, now that all faults are over; empty if nothing is.
  std::string outstanding() const;
  void read_all();

  std::vector<Trial> writes;
  std::vector<Trial> reads;
  std::vector<Trial> jobs;
  /// Acknowledged writes and jobs whose every copy was on machines that are gone for good.
  std::size_t lost_with_disks = 0;

 private:
  struct Write {
    std::size_t key = 0;
    bool erases = false;
    Duration acknowledged = Duration::max();
    /// It may have been lost with its disks, or outranked by the other side of a partition.
    bool excused = false;
  };

  struct Job {
    bool acknowledged = false;
    bool finished = false;
    bool excused = false;
    int handed_out = 0;
    int failed = 0;
    /// Of the queue, when it was pushed. A lease may not reach the next owner in time.
    const Machine* owner = nullptr;
  };

  void on_written(std::size_t serial, const Party& from, const Result<chord::Stored>& stored);
  void read(Machine& from, std::size_t key);
  bool may_be_current(std::size_t key, std::optional<std::size_t> serial, Duration at) const;
  void check_copies(std::string_view what, std::size_t serial, unsigned copies,
                    const std::function<bool(const Machine&)>& holds);
  void close(Trial& trial, const Party& from, std::string_view what, const std::optional<Error>& error);
  void work(Machine& machine);
  void on_job(Machine& machine, const chord::Job& job);
  void on_retired(const Machine& machine);
  bool on_disk(const Machine& machine, std::string_view name, std::size_t serial) const;

  World& world_;
  Judge& judge_;
  Random random_;
  std::vector<Write> writes_;
  std::vector<Job> jobs_;
  std::map<const Machine*, std::shared_ptr<void>> wishes_;
  Duration last_partition_ = Duration::min();
};

}  // namespace chordd::sim
