#pragma once

#include <deque>
#include <map>
#include <optional>
#include <set>

#include "chord/batch.hpp"
#include "proto/job.pb.h"

namespace chordd {

/// What one program has submitted of a batch and what it has collected, in bounded memory. It does no I/O.
class BatchLedger {
 public:
  BatchLedger(bool named, bool ordered) : named_(named), ordered_(ordered) {}

  std::size_t room() const;
  std::uint64_t submitted() const { return submitted_; }
  void add(const std::string& payload);
  /// `total` is what the queue says, which counts if nothing was submitted.
  void end_input(std::uint64_t total);
  bool input_ended() const { return input_ended_; }
  /// `submitted` is how many there were when the question left.
  void hear(const chord::job::Progress& progress, std::uint64_t submitted);

  /// The next question, without its batch and wait.
  chord::job::Collection collection();
  /// False if that result is not wanted now.
  bool deliver(std::uint64_t number, std::size_t output_bytes);
  /// Null if it is not awaited, or had to be forgotten.
  const std::string* payload(std::uint64_t number) const;
  bool awaits(std::uint64_t number) const { return wanted_.contains(number); }
  chord::BatchProgress progress() const;

 private:
  bool named_;
  bool ordered_;
  bool input_ended_ = false;
  std::uint64_t submitted_ = 0;
  std::uint64_t finished_ = 0;
  std::uint64_t collected_ = 0;
  /// Invariant: the numbers without a result are these, and all from `unasked_` up to `submitted_`.
  std::set<std::uint64_t> wanted_;
  std::uint64_t unasked_ = 1;
  /// Those that the queue has not been told to delete yet.
  std::vector<std::uint64_t> delivered_;
  /// For jobs that the network loses.
  std::map<std::uint64_t, std::string> payloads_;
  std::size_t payload_bytes_ = 0;
  std::uint64_t mean_output_ = 0;
  unsigned workers_ = 0;
  unsigned slots_ = 0;
  std::size_t leased_ = 0;
};

}  // namespace chordd
