#include "sim/scheduler.hpp"

#include <algorithm>
#include <utility>

namespace chordd::sim {

void Scheduler::at(Duration time, std::function<void()> action) {
  if (free_slots_.empty()) {
    free_slots_.push_back(slots_.size());
    slots_.emplace_back();
  }
  const std::size_t slot = free_slots_.back();
  free_slots_.pop_back();
  slots_[slot] = std::move(action);
  heap_.push_back({std::max(time, now_), serial_++, slot});
  std::ranges::push_heap(heap_, std::greater());
}

void Scheduler::run_until(Duration time) {
  while (!heap_.empty() && heap_.front().time <= time) {
    std::ranges::pop_heap(heap_, std::greater());
    const Event event = heap_.back();
    heap_.pop_back();
    now_ = event.time;
    free_slots_.push_back(event.slot);
    std::exchange(slots_[event.slot], nullptr)();
  }
  now_ = std::max(now_, time);
}

}  // namespace chordd::sim
