#pragma once

#include <deque>
#include <functional>
#include <map>
#include <optional>

#include <memory>
#include "core/backoff.hpp"
#include "overlay/overlay.hpp"
#include "proto/channel.pb.h"
#include "services/channels/channel_load.hpp"

namespace chordd {

/// Ordered bytes between two peers, each exactly once, over whatever route there is.
///
/// Routes keep their order and lose in bursts. So nothing is resent on a guess: a probe follows the bytes,
/// and its echo shows which of them are lost. The window shrinks as the delay grows, so that a slow link is
/// not queued up for everybody else.
class ReliableByteStream {
 public:
  struct Events {
    /// There are bytes to take, or some have been acknowledged.
    std::function<void()> progressed;
    /// The other peer may have moved.
    std::function<void()> stalled;
    std::function<void(const Error&)> failed;
  };

  /// No event is raised from inside a call.
  ReliableByteStream(Overlay& overlay, std::shared_ptr<ChannelLoad> load, std::uint64_t id,
                     const Location& location, bool opener, Events events);
  ReliableByteStream(const ReliableByteStream&) = delete;
  ReliableByteStream& operator=(const ReliableByteStream&) = delete;
  ~ReliableByteStream();

  /// A few bytes on their own are then taken for typing: they overtake the bulk of other channels, and make
  /// those to the same peer keep the queues on their way shorter.
  void make_interactive() { interactive_ = true; }

  const Location& location() const { return location_; }
  void relocate(const Location& location);
  void write(std::string bytes);
  /// Written and not yet acknowledged.
  std::size_t backlog() const { return written_ - acked_; }
  /// The next bytes that have arrived; taking them makes room for more.
  std::optional<Payload> take();
  /// Tells the other end, and does nothing more.
  void reset();

  void on_segment(const wire::Segment& segment, const Arrival& arrival);
  void on_bounce(const wire::Bounce& bounce);
  /// This peer has moved, which the other end should know, and what was under way may be lost.
  void announce() {
    ack_timer_.soon();
    timer_.soon();
  }

 private:
  struct Sent {
    std::uint64_t offset = 0;
    Payload bytes;
    /// `never` if it has not been sent, or more than once.
    TimePoint time = never;
  };

  void send(wire::Segment segment, const Payload& bytes, Lane lane);
  void transmit();
  bool is_typing() const;
  void note_keystroke();
  void adjust_window(const Sent& acknowledged);
  void on_ack(const wire::Segment& segment);
  void on_bytes(std::uint64_t offset, const Payload& bytes);
  void acknowledge(std::size_t bytes);
  void on_timer();
  void fail(const Error& error);

  Overlay& overlay_;
  Environment& env_;
  std::shared_ptr<ChannelLoad> load_;
  std::uint64_t id_;
  Location location_;
  Events events_;
  bool heard_;
  bool ended_ = false;
  bool interactive_ = false;
  /// Short writes that have followed each other closely, and the time of the last.
  int keystrokes_ = 0;
  TimePoint last_keystroke_;
  TimePoint last_heard_;
  TimePoint absent_since_ = never;

  std::deque<Sent> unacked_;
  /// Index of the next of them to send.
  std::size_t next_ = 0;
  std::uint64_t written_ = 0;
  std::uint64_t highest_sent_ = 0;
  std::uint64_t acked_ = 0;
  std::uint64_t limit_;
  std::size_t window_;
  Duration min_rtt_ = Duration::max();
  std::uint64_t probes_ = 0;
  /// The earliest probe that follows all resending, and how much had been sent before each since.
  std::map<std::uint64_t, std::uint64_t> probed_;
  Backoff probe_backoff_;

  std::deque<Payload> arrived_;
  std::map<std::uint64_t, Payload> early_;
  std::size_t early_bytes_ = 0;
  std::uint64_t received_ = 0;
  std::uint64_t taken_ = 0;
  /// How far the other end has been allowed to send.
  std::uint64_t granted_ = 0;
  std::size_t unreported_ = 0;
  std::uint64_t echo_ = 0;
  Timer timer_;
  Timer ack_timer_;
};

}  // namespace chordd
