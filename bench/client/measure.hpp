#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <functional>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

namespace bench {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Words = std::vector<std::string>;
using Figures = std::vector<double>;

inline double seconds_since(Clock::time_point start) {
  return std::chrono::duration<double>(Clock::now() - start).count();
}

inline void await(const std::function<bool()>& condition, Clock::duration pause = 100us) {
  for (const auto start = Clock::now(); !condition(); std::this_thread::sleep_for(pause)) {
    if (seconds_since(start) > 120) throw std::runtime_error("what was awaited has not come in two minutes");
  }
}

/// The median and the 99th percentile, in microseconds, of calls one after another.
inline Figures latency_of(double seconds, const std::function<void(std::size_t)>& call) {
  Figures times;
  for (const auto start = Clock::now(); seconds_since(start) < seconds;) {
    const auto before = Clock::now();
    call(times.size());
    times.push_back(seconds_since(before) * 1e6);
  }
  std::ranges::sort(times);
  return {times[times.size() / 2], times[times.size() * 99 / 100]};
}

/// Calls a second, with 32 under way, until the time or the count is reached.
inline double rate_of(double seconds, const std::function<void(std::size_t)>& call,
                      std::size_t most = SIZE_MAX) {
  std::atomic<std::size_t> next = 0;
  const auto start = Clock::now();
  std::vector<std::jthread> threads(32);
  for (std::jthread& thread : threads) {
    thread = std::jthread([&] {
      for (std::size_t i = 0; seconds_since(start) < seconds && (i = next++) < most;) call(i);
    });
  }
  threads.clear();
  return static_cast<double>(std::min<std::size_t>(next, most)) / seconds_since(start);
}

// The commands. main.cpp says what each takes and gives.
Figures flood(const Words& words);
Figures request(const Words& words);
Figures persist(const Words& words);
Figures stream(const Words& words);
Figures get(const Words& words);
Figures broadcast(const Words& words);
Figures converse(const Words& words);
Figures lone_puts(const Words& words);
Figures drop(const Words& words);
Figures crowd(const Words& words);
Figures fill(const Words& words);
Figures floor(const Words& words);

}  // namespace bench
