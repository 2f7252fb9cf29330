#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "core/time.hpp"

namespace chordd::sim {

inline double seconds(Duration duration) {
  return std::chrono::duration<double>(duration).count();
}

/// The simulation's true time, counted from its start. Events of one instant run in the order of their
/// making.
class Scheduler {
 public:
  Duration now() const { return now_; }

  void at(Duration time, std::function<void()> action);
  void after(Duration delay, std::function<void()> action) { at(now_ + delay, std::move(action)); }
  void run_until(Duration time);

 private:
  /// Small, so that the heap moves little; the action waits in a slot.
  struct Event {
    Duration time;
    std::uint64_t serial;
    std::size_t slot;

    auto operator<=>(const Event&) const = default;
  };

  Duration now_{};
  std::uint64_t serial_ = 0;
  std::vector<Event> heap_;
  std::vector<std::function<void()>> slots_;
  std::vector<std::size_t> free_slots_;
};

}  // namespace chordd::sim
