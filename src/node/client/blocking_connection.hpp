#pragma once

#include <chrono>
#include <deque>
#include <memory>
#include <mutex>

#include "core/framing.hpp"
#include "core/limits.hpp"
#include "net/descriptor.hpp"
#include "node/api/api_conversions.hpp"

namespace chordd {

using Deadline = std::chrono::steady_clock::time_point;

/// `chord::forever` and the like give a deadline that never comes.
Deadline deadline_after(std::chrono::milliseconds wait);
/// Returns the events of poll that have occurred.
short wait_for_socket(const Descriptor& socket, short events, Deadline deadline);
/// What the daemon is told, and then how long it is given, since it keeps the timeout and has the better
/// error.
std::chrono::milliseconds clamp_timeout(std::chrono::milliseconds timeout);
inline constexpr std::chrono::seconds answer_grace{1};
/// Between two tries to reach a daemon that has gone.
inline constexpr std::chrono::milliseconds redial_pause{100};
Error daemon_gone();
Error no_answer();
Error malformed_answer();
Error nothing_in_time();

/// It takes memory only as far as it has been read into.
using ReadBuffer = std::unique_ptr<std::array<char, 256 * limits::kib>>;

inline ReadBuffer make_read_buffer() {
  return std::make_unique_for_overwrite<ReadBuffer::element_type>();
}

/// A connection to the local API that has no thread: its callers block on the socket, which is then all the
/// flow control that they need. One thread may read while another writes.
class BlockingConnection {
 public:
  struct Frame {
    api::Response response;
    std::string payload;
  };

  /// The socket must not block.
  explicit BlockingConnection(Descriptor socket);

  /// Before anything else is done with it. What comes ahead of the answer is kept.
  Result<api::Response> call(api::Request request, std::chrono::milliseconds timeout);
  /// Fails once the daemon has closed its end.
  Result<void> send(const api::Request& request, std::string_view payload = {});
  /// Fails with TimedOut or NoDaemon. Its callers take turns.
  Result<Frame> next(Deadline deadline);
  /// For a caller that polls. Frames may have been read already, so it first calls `next` until that times
  /// out.
  const Descriptor& socket() const { return socket_; }

 private:
  Descriptor socket_;
  std::mutex write_mutex_;
  FrameReader reader_;
  ReadBuffer buffer_;
  std::deque<Frame> frames_;
  bool closed_ = false;
};

}  // namespace chordd
