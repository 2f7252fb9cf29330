#pragma once

#include <deque>
#include <functional>
#include <memory>

#include "core/backoff.hpp"
#include "services/records/quorum_guard.hpp"
#include "services/records/range_sync.hpp"

namespace chordd {

/// Anti-entropy: keeps three copies of an arc on its owner and the next two successors, whether or not those
/// are its recorded holders. After gaining any part of the arc, the owner first catches up from its
/// successors, which held it. Then it brings its two replicas into line, and again now and then.
class AntiEntropy {
 public:
  static constexpr std::size_t max_replicas = 2;

  AntiEntropy(Overlay& overlay, LocalStore& local_store, VersionClock& time, QuorumGuard& quorum_guard);

  /// The successors that are to hold copies.
  std::vector<Contact> replicas() const;
  /// Runs the action once this peer owns the ID and has caught up, which may be at once; or never.
  void when_caught_up(RingId id, std::function<void()> action);
  /// Both replicas have all that this peer has of its arc.
  bool safe() const { return in_line_ && replicas_.size() == max_replicas; }
  /// A replica may lack something.
  void note_gap();

  bool caught_up() const { return caught_up_; }
  /// No round is under way or held up.
  bool resting() const { return caught_up_ && !current_ && !paused_; }
  bool paused() const { return paused_; }
  /// No round runs while it is paused.
  void pause(bool paused);
  void on_compare(const Caller& caller, const wire::Compare& question);

  /// A write may have gone round a replica that was only late.
  void note_written_to(const std::vector<Contact>& chosen);

 private:
  bool passes_over(const std::vector<PeerId>& chosen) const;
  void on_resync(const Contact& from, const wire::Resync& message);
  void on_arc_moved(RingId old_start);
  void on_ring_changed();
  void fall_behind();
  void begin_round();
  void advance();
  void on_reconciled(const Result<RangeSync::Outcome>& outcome);
  void release_waiting();

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  const QuorumGuard& quorum_guard_;
  TimePoint entered_;
  bool caught_up_ = false;
  bool in_line_ = false;
  bool paused_ = false;
  std::vector<PeerId> replicas_;
  TimePoint replicas_since_;
  std::vector<std::pair<RingId, std::function<void()>>> waiting_;

  // The round under way.
  std::deque<Contact> partners_;
  std::shared_ptr<RangeSync> current_;
  std::size_t established_ = 0;
  bool gaps_left_ = false;
  Backoff backoff_;
  Timer round_timer_;
};

}  // namespace chordd
