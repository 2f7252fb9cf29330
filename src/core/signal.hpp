#pragma once

#include <cstddef>
#include <functional>
#include <utility>
#include <vector>

#include "core/random.hpp"

namespace chordd {

/// While one of these lives, each listener that this thread connects is put at a random place among the
/// others. The simulator builds every peer under one, so a dependence on their order shows up as a failing
/// seed.
class ShuffledListeners {
 public:
  explicit ShuffledListeners(std::uint64_t seed) : random_(seed) { current = this; }
  ShuffledListeners(const ShuffledListeners&) = delete;
  ShuffledListeners& operator=(const ShuffledListeners&) = delete;
  ~ShuffledListeners() { current = nullptr; }

  static std::size_t place_among(std::size_t others) {
    return current != nullptr ? current->random_.below(others + 1) : others;
  }

 private:
  static inline thread_local ShuffledListeners* current = nullptr;

  Random random_;
};

/// Tells the parts of one peer about an event, in no particular order. So the signal's owner is up to date
/// before it raises it, and no listener may count on what another does. The parts live and die together, so
/// there is no disconnecting.
template <class... Args>
class Signal {
 public:
  void connect(std::function<void(Args...)> slot) {
    const auto place = static_cast<std::ptrdiff_t>(ShuffledListeners::place_among(slots_.size()));
    slots_.insert(slots_.begin() + place, std::move(slot));
  }

  void operator()(Args... args) const {
    for (const auto& slot : slots_) slot(args...);
  }

 private:
  std::vector<std::function<void(Args...)>> slots_;
};

}  // namespace chordd
