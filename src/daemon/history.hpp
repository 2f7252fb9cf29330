#pragma once

#include <chrono>
#include <deque>
#include <mutex>

#include "chord/event.hpp"
#include "core/clock.hpp"
#include "core/counters.hpp"

namespace chordd {

/// The last events and traffic, noted on the peer's thread and read on any.
class History {
 public:
  struct Happening {
    std::chrono::system_clock::time_point time;
    chord::EventKind kind = chord::EventKind::Joined;
    chord::PeerInfo peer;
  };

  /// In bytes a second.
  struct Rate {
    double sent = 0;
    double received = 0;
  };

  /// Both oldest first.
  struct Recent {
    std::deque<Happening> events;
    std::deque<Rate> traffic;
  };

  static constexpr std::chrono::seconds period{2};

  History(Clock& clock, const Counters& counters);

  void note(const chord::Event& event);
  Recent recent() const;

 private:
  void sample();

  Clock& clock_;
  const Counters& counters_;
  Counters last_;
  TimePoint sampled_;
  Timer timer_;
  mutable std::mutex mutex_;
  Recent recent_;
};

}  // namespace chordd
