#pragma once

#include "services/ranges/range_keeper.hpp"
#include "services/ranges/range_reporter.hpp"

namespace chordd {

/// Hands a peer's data to peers that stay, before it leaves the ring or the network. It goes on serving
/// meanwhile.
class Succession {
 public:
  Succession(Overlay& overlay, LocalStore& local_store, VersionClock& time, AntiEntropy& anti_entropy,
             RangeTable& table, Replica& replica, HolderLocator& locator, RangeKeeper& keeper,
             RangeReporter& reporter);

  /// With `promote`, edge peers are asked to enter the ring if fewer than three super peers stay.
  void begin(bool promote);
  /// It ends when all is handed over, when nobody is left to take it, or when nothing has moved for 30 s.
  bool under_way() const { return step_ == Step::MovingRanges || step_ == Step::CopyingTheRest; }
  /// It has begun, and every other super peer that answers is leaving too.
  bool nobody_stays() const;
  /// This peer may be made a holder again.
  void cancel();

  /// Its edge peers that could be super peers, the best first.
  std::function<std::vector<PeerId>()> candidates;

 private:
  enum class Step {
    Staying,
    /// The owners pass the ranges that this peer holds on to other sets.
    MovingRanges,
    /// Whatever else it has goes to one heir: ranges that could not be moved, and records that it has not
    /// handed back.
    CopyingTheRest,
    Done,
  };

  void poll();
  void promote_heirs();
  void copy_the_rest();
  void on_copied(PeerId heir, const Result<RangeSync::Outcome>& outcome);
  std::optional<Holder> choose_heir() const;
  std::vector<KeyRange> the_rest() const;
  void finish(bool complete);

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  AntiEntropy& anti_entropy_;
  RangeTable& table_;
  Replica& replica_;
  HolderLocator& locator_;
  RangeKeeper& keeper_;
  RangeReporter& reporter_;

  Step step_ = Step::Staying;
  bool may_promote_ = false;
  TimePoint begun_;
  /// When a step began, or records were last seen to move.
  TimePoint last_progress_;
  std::uint64_t records_moved_ = 0;
  /// The ranges that it held when it began.
  std::vector<RingRange> held_;
  /// The edge peers that were asked to enter the ring, and until when each is waited for.
  std::map<PeerId, TimePoint> promoted_;
  std::set<PeerId> failed_heirs_;
  std::shared_ptr<RangeSync> copy_;
  Timer timer_;
};

}  // namespace chordd
