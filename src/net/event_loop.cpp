#include "net/event_loop.hpp"

#include <sys/timerfd.h>

#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <ctime>
#include <optional>
#include <system_error>

namespace chordd {

namespace asio = boost::asio;

namespace {
constexpr std::size_t hurried_bytes = 2048;
constexpr Duration idle_before_hurry = 20us;
constexpr int hurried_rounds = 3;
}  // namespace

struct EventLoop::Parts {
  asio::io_context context{1};
  /// Asio's own timers stand still while the machine is suspended, and this one does not.
  asio::posix::stream_descriptor timer{context};
  TimePoint timer_due = never;
  bool run_posted = false;
  /// In a turn that is hurried, what is to follow is kept here instead of being posted.
  bool hurrying = false;
  bool timers_due = false;
  std::vector<std::function<void()>> following;
  TimePoint last_turn;
  std::optional<asio::signal_set> signals;
  std::function<void(int)> on_signal;
};

EventLoop::EventLoop() : parts_(std::make_unique<Parts>()) {
  const int timer = timerfd_create(CLOCK_BOOTTIME, TFD_NONBLOCK | TFD_CLOEXEC);
  if (timer < 0) throw std::system_error(errno, std::generic_category(), "cannot make a timer");
  parts_->timer.assign(timer);
  await_timer();
}

EventLoop::~EventLoop() = default;

Duration EventLoop::calendar() const {
  return std::chrono::duration_cast<Duration>(std::chrono::system_clock::now().time_since_epoch());
}

TimePoint EventLoop::now() const {
  // Unlike the steady clock, this one runs on while a laptop sleeps, so the sleep is noticed.
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return TimePoint(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec / 1000));
}

void EventLoop::run() {
  const auto guard = asio::make_work_guard(parts_->context);
  parts_->context.restart();
  // An exception may have cut the last turn short.
  if (parts_->hurrying) end_turn();
  parts_->context.run();
}

void EventLoop::stop() {
  parts_->context.stop();
}

void EventLoop::post(std::function<void()> work) {
  asio::post(parts_->context, std::move(work));
}

void EventLoop::after_this_turn(std::function<void()> work) {
  if (parts_->hurrying) return parts_->following.push_back(std::move(work));
  post(std::move(work));
}

void EventLoop::begin_turn(std::size_t bytes) {
  parts_->hurrying = bytes <= hurried_bytes && now() - parts_->last_turn > idle_before_hurry;
}

void EventLoop::end_turn() {
  for (int round = 0; round < hurried_rounds && std::exchange(parts_->timers_due, false); ++round) run_due();
  parts_->hurrying = false;
  for (const auto& work : std::exchange(parts_->following, {})) work();
  if (std::exchange(parts_->timers_due, false)) wake_at(now());
  parts_->last_turn = now();
}

asio::io_context& EventLoop::context() {
  return parts_->context;
}

void EventLoop::wake_at(TimePoint time) {
  const Duration delay = time - now();
  if (delay <= Duration::zero()) {
    if (parts_->hurrying) parts_->timers_due = true;
    if (parts_->hurrying || parts_->run_posted) return;
    parts_->run_posted = true;
    return asio::post(parts_->context, [this] {
      parts_->run_posted = false;
      run_due();
    });
  }
  // Waking early does no harm, and moving the timer costs a system call.
  if (time >= parts_->timer_due) return;
  parts_->timer_due = time;
  const Duration due = time.time_since_epoch();
  const itimerspec setting{.it_value = {due / 1s, due % 1s / 1ns}};
  timerfd_settime(parts_->timer.native_handle(), TFD_TIMER_ABSTIME, &setting, nullptr);
}

void EventLoop::await_timer() {
  parts_->timer.async_wait(
      asio::posix::descriptor_base::wait_read, [this](const boost::system::error_code& error) {
        if (error) return;
        // Nothing is read if the timer has been set anew meanwhile.
        std::uint64_t expiries = 0;
        const bool expired = read(parts_->timer.native_handle(), &expiries, sizeof(expiries)) > 0;
        await_timer();
        if (!expired) return;
        parts_->timer_due = never;
        run_due();
      });
}

void EventLoop::withdraw_wake() {
  parts_->timer_due = never;
}

void EventLoop::on_signals(const std::vector<int>& signals, std::function<void(int)> handler) {
  parts_->signals.emplace(parts_->context);
  for (const int signal : signals) parts_->signals->add(signal);
  parts_->on_signal = std::move(handler);
  await_signal();
}

void EventLoop::await_signal() {
  parts_->signals->async_wait([this](const boost::system::error_code& error, int signal) {
    if (error) return;
    parts_->on_signal(signal);
    await_signal();
  });
}

}  // namespace chordd
