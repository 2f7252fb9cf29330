#pragma once

#include <functional>
#include <utility>
#include <vector>

#include "core/clock.hpp"

namespace chordd {

/// Runs actions in order, once the current work has returned to the loop, or after a pause at most.
///
/// It keeps the one rule for callbacks: **a callback never runs from inside the call that it was given to.**
/// So a caller may finish its own bookkeeping after the call. A function named `when_…` is a gate rather than
/// a request: its action runs at the very moment that the condition holds, which may be at once.
class Deferred {
 public:
  explicit Deferred(Clock& clock, Duration pause = {})
      : pause_(pause), timer_(clock, [this] {
          for (const auto& action : std::exchange(actions_, {})) action();
        }) {}

  void add(std::function<void()> action) {
    actions_.push_back(std::move(action));
    timer_.within(pause_);
  }

  /// For an outcome that is known at once.
  template <class Function, class Outcome>
  void call(Function callback, Outcome outcome) {
    add([callback = std::move(callback), outcome = std::move(outcome)] { callback(outcome); });
  }

 private:
  Duration pause_;
  std::vector<std::function<void()>> actions_;
  Timer timer_;
};

}  // namespace chordd
