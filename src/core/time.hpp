#pragma once

#include <chrono>

namespace chordd {

using namespace std::chrono_literals;

using Duration = std::chrono::microseconds;

/// One peer's monotonic time. Its origin is arbitrary, so no two peers' times can be compared.
struct PeerTime {};
using TimePoint = std::chrono::time_point<PeerTime, Duration>;

inline constexpr TimePoint never = TimePoint::max();

inline Duration scaled(Duration duration, double factor) {
  return std::chrono::duration_cast<Duration>(duration * factor);
}

template <class Integer>
Integer whole_ms(Duration duration) {
  return static_cast<Integer>(std::chrono::duration_cast<std::chrono::milliseconds>(duration).count());
}

}  // namespace chordd
