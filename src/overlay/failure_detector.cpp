#include "overlay/failure_detector.hpp"

namespace chordd {
namespace {
constexpr Duration answer_grace = 200ms;
constexpr Duration measuring_period = 4min;
}  // namespace

void RoundTrip::sample(Duration rtt) {
  if (!measured_) {
    *this = RoundTrip(rtt);
    measured_ = true;
    return;
  }
  variation_ += (std::chrono::abs(smoothed_ - rtt) - variation_) / 4;
  smoothed_ += (rtt - smoothed_) / 8;
}

TimePoint FailureDetector::probe_due(Duration quiet, Duration watch) const {
  if (probing()) return never;
  TimePoint due = never;
  if (unanswered_ != never) due = std::max(unanswered_ + answer_grace + rtt.smoothed(), heard_ + quiet);
  if (watch > Duration::zero()) {
    due = std::min({due, heard_ + watch, measured_ + (rtt.measured() ? measuring_period : watch / 4)});
  }
  return due;
}

Duration FailureDetector::answer_time() const {
  return answer_grace + rtt.allowance();
}

TimePoint FailureDetector::doubt_due() const {
  return probing() ? probed_ + answer_time() : never;
}

TimePoint FailureDetector::failure_due(Duration timeout, bool dialling) const {
  return probing() ? probed_ + timeout + (dialling ? 2 : 1) * rtt.allowance() : never;
}

}  // namespace chordd
