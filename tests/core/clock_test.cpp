#include "core/clock.hpp"

#include <gtest/gtest.h>

#include <algorithm>

namespace chordd::test {
namespace {

/// Like the event loop, it keeps the earliest wake-up that was asked for.
struct SleepingClock final : Clock {
  TimePoint now() const override { return time; }
  void wake_at(TimePoint due) override { alarm = std::min(alarm, due); }
  void withdraw_wake() override { alarm = never; }
  Duration sleep() {
    time = std::exchange(alarm, never);
    run_due();
    return time.time_since_epoch();
  }

  TimePoint time;
  TimePoint alarm = never;
};

TEST(Clock, ATimerThatIsPutOffWakesNobodyAtItsFormerTimeAndDelaysNoOther) {
  SleepingClock clock;
  std::string calls;
  Timer first(clock, [&] { calls += "first "; });
  Timer second(clock, [&] { calls += "second "; });
  first.after(1s);
  second.after(2s);
  first.put_off(clock.now() + 3s);
  EXPECT_EQ(clock.sleep(), 2s);
  EXPECT_EQ(clock.sleep(), 3s);
  EXPECT_EQ(calls, "second first ");
  EXPECT_EQ(clock.alarm, never);
}

}  // namespace
}  // namespace chordd::test
