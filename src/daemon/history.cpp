#include "daemon/history.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_events = 50;
constexpr std::size_t max_samples = 150;

}  // namespace

History::History(Clock& clock, const Counters& counters)
    : clock_(clock), counters_(counters), last_(counters), sampled_(clock.now()), timer_(clock, [this] {
        sample();
      }) {
  timer_.after(period);
}

void History::note(const chord::Event& event) {
  const std::lock_guard lock(mutex_);
  if (recent_.events.size() == max_events) recent_.events.pop_front();
  recent_.events.push_back({std::chrono::system_clock::now(), event.kind, event.peer});
}

void History::sample() {
  timer_.after(period);
  const TimePoint now = clock_.now();
  const double seconds = std::chrono::duration<double>(now - std::exchange(sampled_, now)).count();
  const Counters before = std::exchange(last_, counters_);
  const std::lock_guard lock(mutex_);
  if (recent_.traffic.size() == max_samples) recent_.traffic.pop_front();
  recent_.traffic.push_back({static_cast<double>(last_.bytes_sent - before.bytes_sent) / seconds,
                             static_cast<double>(last_.bytes_received - before.bytes_received) / seconds});
}

History::Recent History::recent() const {
  const std::lock_guard lock(mutex_);
  return recent_;
}

}  // namespace chordd
