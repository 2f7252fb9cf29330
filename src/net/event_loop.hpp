#pragma once

#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "core/clock.hpp"

namespace boost::asio {
class io_context;
}

namespace chordd {

/// One peer's thread of control and its real clock. Only `post` may be called from other threads.
class EventLoop final : public Clock {
 public:
  /// Shared by all connections, which keep nothing in them between calls. This is what keeps an idle link
  /// small.
  struct Buffers {
    std::vector<char> received;
    std::vector<char> decrypted;
    std::string to_send;
    std::string encrypted;
  };

  EventLoop();
  ~EventLoop() override;

  TimePoint now() const override;
  Duration calendar() const override;
  /// Until `stop`.
  void run();
  void stop();
  void post(std::function<void()> work);
  /// Like `post`, but only for the loop's own thread.
  void after_this_turn(std::function<void()> work);
  /// These enclose the handling of so many bytes from a socket. If they are few and the loop was idle, there
  /// is nothing to gather, so `end_turn` runs what is to follow without looking at the other sockets first.
  void begin_turn(std::size_t bytes);
  void end_turn();
  /// Takes the signals over for the whole process, so it is for programs and never for the library.
  void on_signals(const std::vector<int>& signals, std::function<void(int)> handler);

  boost::asio::io_context& context();
  Buffers& buffers() { return buffers_; }

  /// While it is set, queues are kept short and programs' data is refused.
  bool short_of_memory = false;

 private:
  struct Parts;

  void wake_at(TimePoint time) override;
  void withdraw_wake() override;
  void await_timer();
  void await_signal();

  Buffers buffers_;
  std::unique_ptr<Parts> parts_;
};

}  // namespace chordd
