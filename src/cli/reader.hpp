#pragma once

#include <chrono>
#include <functional>
#include <string_view>
#include <thread>

// The program at the other end of standard output, if that is a pipe or a socket.
namespace chordd::cli {

bool reader_has_gone();
/// Waits until all that was printed has been read, and tells whether the reader is still there a moment
/// later.
bool reader_outlasts_output();
/// Ends the process as a write would that nobody reads: by SIGPIPE, or with an error if that is ignored.
[[noreturn]] void end_for_lack_of_reader();

/// While it lives, runs the action on a thread of its own as soon as the reader has gone. A command that is
/// waiting would otherwise notice only at its next write.
class ReaderWatch {
 public:
  explicit ReaderWatch(std::function<void()> on_gone = end_for_lack_of_reader);
  ReaderWatch(const ReaderWatch&) = delete;
  ReaderWatch& operator=(const ReaderWatch&) = delete;
  ~ReaderWatch();

 private:
  int stop_ = -1;
  std::thread thread_;
};

/// For output that must not be lost: tells of each piece whether the reader has taken it out of the pipe.
class PacedOutput {
 public:
  PacedOutput();
  PacedOutput(const PacedOutput&) = delete;
  PacedOutput& operator=(const PacedOutput&) = delete;
  ~PacedOutput();

  /// Before a piece of so many bytes is printed.
  void make_room(std::size_t bytes);
  /// Flushes what has been printed, and waits until it has been read. False if the write has failed, or the
  /// reader has gone without it. A reader that has started this command may be waiting for it to end, so once
  /// that has let a second pass, it is not waited for again.
  bool hand_over();

 private:
  void restore_size();

  bool pacing_ = false;
  /// What the pipe held before it was shrunk; zero if it was not.
  int former_size_ = 0;
  void (*former_handler_)(int) = nullptr;
};

}  // namespace chordd::cli
