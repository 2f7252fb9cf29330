#pragma once

#include <deque>

#include "core/backoff.hpp"
#include "services/ranges/replica.hpp"

namespace chordd {

/// Whatever its role, a peer tells the owners of the ranges that it holds where it is, and hears from them
/// whether it still holds those. So a host that returns is found, wherever the ring has put it.
class RangeReporter {
 public:
  RangeReporter(Overlay& overlay, RangeTable& table, const Replica& replica);

  void report_soon();
  /// A whole round has been made since `report_soon`, and in it no range was said to be moving.
  bool at_rest() const { return at_rest_; }
  /// When an owner last said that a range was moving.
  TimePoint last_movement() const { return last_movement_; }

 private:
  void begin_round();
  void report_next();
  void on_answer(const Result<wire::Listing>& answer);

  Overlay& overlay_;
  Environment& env_;
  RangeTable& table_;
  const Replica& replica_;
  /// What is left of the round under way.
  std::deque<RingRange> ranges_;
  /// Some range of this round is moving or has an owner that did not answer; or is not settled.
  bool moving_ = false;
  bool unsettled_ = false;
  /// Another round is due at once.
  bool outdated_ = false;
  bool at_rest_ = false;
  TimePoint last_movement_ = TimePoint::min();
  Backoff backoff_;
  Timer timer_;
};

}  // namespace chordd
