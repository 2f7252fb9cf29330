#pragma once

#include "services/store/quorum_reader.hpp"

namespace chordd {

/// Brings this peer's copy of one queue up to date with a read quorum, so that it can be served from the
/// disk.
class QueueRefresh {
 public:
  QueueRefresh(Overlay& overlay, LocalStore& local_store, VersionClock& time, const RangeTable& table,
               HolderLocator& locator, const ReadLeases& leases, QuorumReader& reader);

  /// `done` hears whether a quorum vouches for the copy, which otherwise has what could be reached. It never
  /// runs if the copy turns out to be slow.
  void when_fresh(const std::string& queue, Callback<bool> done);
  /// While a queue is taking long to copy, or does not fit: the holder that it is copied from, which can
  /// serve it meanwhile.
  const Holder* stand_in(const std::string& queue) const;

 private:
  /// The tenure and the epoch under which a queue was copied.
  using Mark = std::pair<std::uint64_t, std::uint64_t>;
  using Marks = std::vector<Mark>;

  /// The work for one queue. Those who come while it is under way wait for the next.
  struct Work {
    Work(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    std::vector<Callback<bool>> served;
    std::vector<Callback<bool>> next;
    /// The peers that were copied from since those that are served came, and the sets of that time.
    std::set<PeerId> copied;
    std::vector<ReplicaSet> sets;
    int copies_begun = 0;
    Holder source;
    std::shared_ptr<RangeSync> copying;
    /// Jobs were dropped from this disk since that copy began.
    bool spoiled = false;
    bool slow = false;
    /// For when a copy turns out to be slow, or the pause after one that did not fit is over.
    Timer timer;
  };

  void begin(const std::string& queue);
  void call_roll(const std::string& queue);
  void on_roll(const std::string& queue, const Result<QuorumReader::Reading>& reading);
  bool has_copied(const std::string& queue, const QuorumReader::Witness& witness);
  void copy(const std::string& queue, const QuorumReader::Witness& witness);
  bool can_stand_in(const std::string& queue, const Holder& holder) const;
  void on_timer(const std::string& queue);
  void on_slow(const std::string& queue);
  void finish(const std::string& queue, const Result<bool>& outcome);
  void forget_copies(const std::string& queue);
  Mark mark_of(const std::string& queue, std::uint64_t tenure) const;

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  const RangeTable& table_;
  HolderLocator& locator_;
  const ReadLeases& leases_;
  QuorumReader& reader_;
  std::map<std::string, Work> work_;
  /// The queues that have been copied, and are still whole on this disk.
  LruMap<std::string, Marks> copied_;
};

}  // namespace chordd
