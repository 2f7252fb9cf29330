#pragma once

#include "node/client/blocking_connection.hpp"
#include "ports/local_end.hpp"

namespace chordd::ports {

/// Moves bytes both ways between a local end and the stream that a connection to the daemon carries. Each
/// direction holds one piece at a time, ends on its own, and never waits for the other.
class Relay {
 public:
  Relay(const LocalEnd& local, BlockingConnection& daemon) : local_(local), daemon_(daemon) {}

  /// Until both directions have ended and all has been passed on. After a failure the caller closes both,
  /// which resets them.
  Result<void> run();

  std::uint64_t bytes_from_here() const { return bytes_from_here_; }
  std::uint64_t bytes_to_here() const { return bytes_to_here_; }

 private:
  /// Each of these two returns whether it could do more at once.
  Result<bool> move_to_here();
  Result<bool> move_from_here();
  Result<void> take(BlockingConnection::Frame frame);
  void queue(const api::Request& request, std::string_view payload = {});
  void send_queued();
  Result<void> wait();
  Error fail_here(const Error& error);

  const LocalEnd& local_;
  BlockingConnection& daemon_;
  ReadBuffer buffer_ = make_read_buffer();
  std::string for_daemon_;
  std::size_t sent_to_daemon_ = 0;
  std::string for_local_;
  std::size_t sent_to_local_ = 0;
  bool input_ended_ = false;
  bool output_ended_ = false;
  /// The other end has passed on all that came from here.
  bool confirmed_ = false;
  bool local_hung_up_ = false;
  /// Nobody reads standard output. A program such as ssh closes both pipes at once, so the end may yet be
  /// clean.
  bool reader_gone_ = false;
  /// The daemon has closed. What it sent before is still passed on, as long as it is taken.
  bool daemon_hung_up_ = false;
  std::uint64_t bytes_from_here_ = 0;
  std::uint64_t bytes_to_here_ = 0;
};

}  // namespace chordd::ports
