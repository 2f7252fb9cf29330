#pragma once

#include <deque>
#include <memory>

#include "overlay/overlay.hpp"
#include "services/records/local_store.hpp"
#include "services/records/records.hpp"
#include "services/records/version_clock.hpp"

namespace chordd {

/// Compares ranges of keys with one other peer, a page at a time, and moves the records that differ.
/// It ends when it is destroyed.
class RangeSync : public std::enable_shared_from_this<RangeSync> {
 public:
  struct Plan {
    Rpc::Addressee partner;
    std::vector<KeyRange> ranges;
    bool pull = false;
    bool push = false;
    /// The partner is to refuse if it is leaving.
    bool bequest = false;
  };

  struct Outcome {
    bool established = false;
    bool pulled = false;
    /// Something did not fit on one of the two disks, or one of them has failed.
    bool incomplete = false;
  };

  static std::shared_ptr<RangeSync> start(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                                          Plan plan, Callback<Outcome> done);
  /// The other side's part.
  static wire::Listing answer(const RecordBackend& disk, const wire::Compare& question);

  RangeSync(Overlay& overlay, LocalStore& local_store, VersionClock& time, Plan plan, Callback<Outcome> done);

 private:
  template <class Answer, class Question>
  void ask(const Question& question, std::function<void(const Answer&)> then);
  void advance();
  void finish();
  void compare();
  void on_listing(const std::vector<Record>& own, const std::string& before, const wire::Listing& listing);
  void push();
  void pull();

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  Plan plan_;
  Callback<Outcome> done_;
  Outcome outcome_;
  CancelScope requests_;
  std::deque<std::string> to_push_;
  std::deque<std::string> to_pull_;
};

/// Time enough for a batch of records to cross a slow link and reach the disk.
Duration batch_timeout(const Overlay& overlay);
/// Takes keys from the front until their records make a batch.
void fill_batch(const RecordBackend& disk, std::deque<std::string>& keys, WireRecords& batch);

}  // namespace chordd
