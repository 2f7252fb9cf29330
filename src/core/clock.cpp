#include "core/clock.hpp"

namespace chordd {

void Clock::enqueue(TimePoint due, Timer& timer) {
  heap_.emplace_back();
  place({due, next_serial_++, &timer}, heap_.size() - 1);
  if (!running_ && due < wake_) {
    wake_ = due;
    wake_at(due);
  }
}

void Clock::dequeue(const Timer& timer) {
  const Entry last = heap_.back();
  heap_.pop_back();
  if (last.timer != &timer) place(last, timer.position_);
}

void Clock::sleep_longer() {
  if (running_ || heap_.empty() || heap_.front().due <= wake_) return;
  withdraw_wake();
  wake_ = heap_.front().due;
  wake_at(wake_);
}

void Clock::place(const Entry& entry, std::size_t hole) {
  const auto fill_from = [&](std::size_t source) {
    heap_[hole] = heap_[source];
    heap_[hole].timer->position_ = hole;
    hole = source;
  };
  while (hole > 0 && entry.before(heap_[(hole - 1) / 2])) fill_from((hole - 1) / 2);
  for (std::size_t child = 2 * hole + 1; child < heap_.size(); child = 2 * hole + 1) {
    if (child + 1 < heap_.size() && heap_[child + 1].before(heap_[child])) ++child;
    if (!heap_[child].before(entry)) break;
    fill_from(child);
  }
  heap_[hole] = entry;
  entry.timer->position_ = hole;
}

void Clock::run_due() {
  const TimePoint time = now();
  const std::uint64_t first_new = next_serial_;
  running_ = true;
  while (!heap_.empty() && heap_.front().due <= time && heap_.front().serial < first_new) {
    Timer& timer = *heap_.front().timer;
    timer.cancel();
    const auto action = timer.action_;  // A copy, since the action may destroy its timer.
    action();
  }
  running_ = false;
  wake_ = heap_.empty() ? never : heap_.front().due;
  if (wake_ != never) wake_at(wake_);
}

void Timer::at(TimePoint due) {
  cancel();
  due_ = due;
  if (running()) clock_.enqueue(due, *this);
}

void Timer::put_off(TimePoint due) {
  at(due);
  clock_.sleep_longer();
}

void Timer::cancel() {
  if (running()) clock_.dequeue(*this);
  due_ = never;
}

}  // namespace chordd
