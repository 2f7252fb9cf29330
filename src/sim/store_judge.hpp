#pragma once

#include <optional>

#include "chord/data.hpp"
#include "sim/data_referee.hpp"

namespace chordd::sim {

/// Judges the store, by the history of its writes and by looking at every disk.
///
/// At all times, an answer that is not marked reflects every safe write acknowledged before the question, and
/// a safe write is on a majority of disks. At the end each key is on all of its replicas, and the provisional
/// writes are merged. A write may be missing only if it went with the last disk that had it, and then only
/// once the operator has forgotten that host.
class StoreJudge {
 public:
  StoreJudge(World& world, Judge& judge, DataReferee& referee, std::uint64_t seed, std::size_t keys);

  /// A put or a delete. Every second key is written only once, so that no later write hides its loss.
  void write(Machine& from, std::size_t value_bytes = 0);
  /// A get, and now and then a listing.
  void read(Machine& from);
  /// Reads every key, and expects the provisional writes too.
  void read_all();
  /// The machine's disk is about to be lost, or to be switched off after an orderly leave.
  void on_parting(const Machine& machine);
  /// What is still amiss, now that all faults are over; empty if nothing is.
  std::string outstanding() const;
  /// How often the latest acknowledged write of a key went with the last disk that had it.
  std::size_t lost() const { return lost_; }

  std::vector<Trial> writes;
  std::vector<Trial> reads;
  Answers write_answers;
  Answers read_answers;
  /// For each lost disk that had keys, how long it took until they all had three copies again.
  std::vector<Duration> restorations;

 private:
  struct Write {
    std::size_t key = 0;
    bool erases = false;
    Duration acknowledged = Duration::max();
    bool provisional = false;
    /// Known once it is acknowledged.
    Version version;
    bool lost = false;
  };

  /// A read's finding: the write whose value it gave, or else an absence.
  using Finding = std::optional<std::size_t>;

  void on_written(std::size_t serial, const Party& from, const Result<chord::Stored>& stored);
  void get(Machine& from, std::size_t key, bool merged);
  void list(const Party& from, std::size_t serial, const std::string& cursor, std::set<std::string> found,
            bool provisional);
  bool may_stand(std::size_t key, Finding finding, Duration asked, bool merged) const;
  Version latest_kept(std::size_t key, const Machine* except) const;
  /// Returns whether an acknowledged write of the key is later than what is kept.
  bool lose_beyond(std::size_t key, Version kept, bool for_good);
  void await_copies(std::vector<std::pair<std::string, Version>> records, Duration since);

  World& world_;
  Judge& judge_;
  DataReferee& referee_;
  Random random_;
  std::vector<Write> writes_;
  /// The serials of each key's writes.
  std::vector<std::vector<std::size_t>> by_key_;
  /// For each key, when a disk that had it last failed.
  std::vector<Duration> copy_lost_;
  std::size_t lost_ = 0;
  Duration last_loss_ = Duration::min();
};

}  // namespace chordd::sim
