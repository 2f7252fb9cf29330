#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <utility>
#include <vector>

#include "core/time.hpp"

namespace chordd {

class Timer;

/// The time, and the timers that run by it. The event loop and the simulator each derive one.
class Clock {
 public:
  Clock() = default;
  Clock(const Clock&) = delete;
  Clock& operator=(const Clock&) = delete;
  virtual ~Clock() = default;

  virtual TimePoint now() const = 0;
  /// Since 1970. It may be wrong and may jump, so it only breaks ties that nothing else can.
  virtual Duration calendar() const { return now().time_since_epoch(); }

 protected:
  /// Asks for a call of run_due at that time, in place of any later one asked for before.
  virtual void wake_at(TimePoint time) = 0;
  /// The call that was asked for is no longer needed. It may still come.
  virtual void withdraw_wake() {}
  /// Runs the timers that are due. Those that they start wait for the next call, so I/O is never starved.
  void run_due();

 private:
  friend class Timer;

  struct Entry {
    TimePoint due;
    std::uint64_t serial = 0;
    Timer* timer = nullptr;

    bool before(const Entry& other) const {
      return due != other.due ? due < other.due : serial < other.serial;
    }
  };

  void enqueue(TimePoint due, Timer& timer);
  void dequeue(const Timer& timer);
  void sleep_longer();
  /// Moves a hole in the heap to where the entry belongs, and fills it.
  void place(const Entry& entry, std::size_t hole);

  /// A binary heap in which each timer knows its position, so that cancelling is cheap and nothing allocates.
  std::vector<Entry> heap_;
  std::uint64_t next_serial_ = 0;
  TimePoint wake_ = never;
  bool running_ = false;
};

/// Calls its action once for each start. Destroying it cancels; the action may do so itself.
class Timer {
 public:
  Timer(Clock& clock, std::function<void()> action) : clock_(clock), action_(std::move(action)) {}
  Timer(const Timer&) = delete;
  Timer& operator=(const Timer&) = delete;
  ~Timer() { cancel(); }

  void at(TimePoint due);
  void after(Duration delay) { at(clock_.now() + delay); }
  /// Like at, and spares the process from waking at the former time. That may cost a system call.
  void put_off(TimePoint due);
  /// Like at, but never puts off a timer that is already running.
  void by(TimePoint due) {
    if (due < due_) at(due);
  }
  void within(Duration delay) { by(clock_.now() + delay); }
  /// Runs the action once the current work has returned to the loop.
  void soon() { within(Duration::zero()); }
  void cancel();
  bool running() const { return due_ != never; }

 private:
  friend class Clock;

  Clock& clock_;
  std::function<void()> action_;
  TimePoint due_ = never;
  std::size_t position_ = 0;
};

}  // namespace chordd
