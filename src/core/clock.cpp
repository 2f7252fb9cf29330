#include "core/clock.hpp"

namespace chordd {

Clock::Queue::iterator Clock::enqueue(TimePoint due, Timer& timer) {
  const auto entry = queue_.emplace(std::pair(due, next_serial_++), &timer).first;
  if (!running_ && due < wake_) {
    wake_ = due;
    wake_at(due);
  }
  return entry;
}

void Clock::run_due() {
  const TimePoint time = now();
  const std::uint64_t first_new = next_serial_;
  running_ = true;
  while (!queue_.empty()) {
    const auto [due, serial] = queue_.begin()->first;
    if (due > time || serial >= first_new) break;
    Timer& timer = *queue_.begin()->second;
    timer.cancel();
    const auto action = timer.action_;  // A copy, since the action may destroy its timer.
    action();
  }
  running_ = false;
  wake_ = queue_.empty() ? never : queue_.begin()->first.first;
  if (wake_ != never) wake_at(wake_);
}

void Timer::at(TimePoint due) {
  cancel();
  due_ = due;
  if (running()) entry_ = clock_.enqueue(due, *this);
}

void Timer::cancel() {
  if (running()) clock_.queue_.erase(entry_);
  due_ = never;
}

}  // namespace chordd
