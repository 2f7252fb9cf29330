#pragma once

#include <algorithm>

#include "core/time.hpp"

namespace chordd {

/// A smoothed round-trip time and its variation, as TCP keeps them.
class RoundTrip {
 public:
  explicit RoundTrip(Duration guess) : smoothed_(guess), variation_(guess / 4) {}

  void sample(Duration rtt);
  bool measured() const { return measured_; }
  Duration smoothed() const { return smoothed_; }
  /// Time enough for an answer, even if a link must be opened first.
  Duration allowance() const { return 3 * smoothed_ + 4 * variation_; }

 private:
  Duration smoothed_;
  Duration variation_;
  bool measured_ = false;
};

/// What took longer has probably waited for a peer that was frozen.
constexpr Duration longest_plausible_rtt(Duration usual_rtt) {
  return 4 * usual_rtt + 2s;
}

/// The failure-detection rule for one peer. Any received byte is a sign of life. A peer is probed when it
/// has been quiet for too long, and has failed when a probe stays unanswered.
class FailureDetector {
 public:
  FailureDetector(TimePoint now, Duration rtt_guess) : rtt(rtt_guess), heard_(now), measured_(now) {}

  void heard(TimePoint now) {
    heard_ = now;
    unanswered_ = probed_ = never;
  }
  /// Something was sent that would be lost on a dead peer.
  void sent(TimePoint now) { unanswered_ = std::min(unanswered_, now); }
  /// A keep-alive was sent, or a dial begun.
  void probed(TimePoint now) {
    probed_ = std::min(probed_, now);
    measured_ = now;
  }
  /// Drops the outstanding probe: after a verdict, or when this peer was itself not running.
  void abandon_probe() { unanswered_ = probed_ = never; }

  TimePoint last_heard() const { return heard_; }
  TimePoint probe_begun() const { return probed_; }
  bool probing() const { return probed_ != never; }
  /// `quiet` is how long a peer may be silent that was sent something; `watch` how long any peer may be, or
  /// zero if nobody watches it. A watched peer is also probed now and then to keep the round trip fresh.
  TimePoint probe_due(Duration quiet, Duration watch) const;
  /// After this an answer is late.
  Duration answer_time() const;
  /// From when routes should avoid the peer.
  TimePoint doubt_due() const;
  /// A dial has four steps, each of which may lose a packet, so it is given longer.
  TimePoint failure_due(Duration timeout, bool dialling) const;

  RoundTrip rtt;

 private:
  TimePoint heard_;
  TimePoint measured_;
  TimePoint unanswered_ = never;
  TimePoint probed_ = never;
};

}  // namespace chordd
