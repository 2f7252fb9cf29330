#include "cli/reader.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <utility>

#include "cli/pipeline.hpp"

namespace chordd::cli {
namespace {

constexpr std::chrono::seconds reader_patience{1};

mode_t kind_of_output() {
  struct stat file{};
  return fstat(STDOUT_FILENO, &file) == 0 ? file.st_mode & S_IFMT : 0;
}

bool pipe_is_empty() {
  int unread = 0;
  return ioctl(STDOUT_FILENO, FIONREAD, &unread) != 0 || unread == 0;
}

}  // namespace

bool reader_has_gone() {
  pollfd watched{STDOUT_FILENO, 0, 0};
  return poll(&watched, 1, 0) > 0;
}

bool reader_outlasts_output() {
  if (kind_of_output() != S_IFIFO) return true;
  constexpr int moment_ms = 300;
  pollfd watched{STDOUT_FILENO, 0, 0};
  return PacedOutput().hand_over() && poll(&watched, 1, moment_ms) <= 0;
}

void end_for_lack_of_reader() {
  std::raise(SIGPIPE);
  // Not by `report`, which would flush standard output first.
  std::fputs("chordctl: cannot write to standard output: its reader has gone\n", stderr);
  std::_Exit(1);
}

ReaderWatch::ReaderWatch(std::function<void()> on_gone) {
  if (kind_of_output() != S_IFIFO && kind_of_output() != S_IFSOCK) return;
  stop_ = eventfd(0, EFD_CLOEXEC);
  if (stop_ < 0) return;
  thread_ = std::thread([stop = stop_, on_gone = std::move(on_gone)] {
    // An error or a hang-up is reported without being asked for.
    std::array<pollfd, 2> watched{{{stop, POLLIN, 0}, {STDOUT_FILENO, 0, 0}}};
    while (poll(watched.data(), watched.size(), -1) < 0) {
      if (errno != EINTR) return;
    }
    if (watched[0].revents == 0) on_gone();
  });
}

ReaderWatch::~ReaderWatch() {
  if (stop_ < 0) return;
  eventfd_write(stop_, 1);
  thread_.join();
  close(stop_);
}

PacedOutput::PacedOutput()
    : pacing_(kind_of_output() == S_IFIFO), former_handler_(std::signal(SIGPIPE, SIG_IGN)) {
  // A pipe of one page can be written to exactly when it is empty, so that can be waited for.
  const int size = pacing_ ? fcntl(STDOUT_FILENO, F_GETPIPE_SZ) : 0;
  if (size > 0 && fcntl(STDOUT_FILENO, F_SETPIPE_SZ, getpagesize()) > 0) former_size_ = size;
}

PacedOutput::~PacedOutput() {
  restore_size();
  std::signal(SIGPIPE, former_handler_);
}

void PacedOutput::make_room(std::size_t bytes) {
  if (std::cmp_greater(bytes, getpagesize())) restore_size();
}

void PacedOutput::restore_size() {
  if (former_size_ > 0) fcntl(STDOUT_FILENO, F_SETPIPE_SZ, former_size_);
  former_size_ = 0;
}

bool PacedOutput::hand_over() {
  if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) return false;
  auto deadline = std::chrono::steady_clock::now() + reader_patience;
  while (pacing_ && !pipe_is_empty()) {
    pollfd watched{STDOUT_FILENO, former_size_ > 0 ? short{POLLOUT} : short{0}, 0};
    poll(&watched, 1, former_size_ > 0 ? 100 : 1);
    if ((watched.revents & POLLERR) != 0) return pipe_is_empty();
    if (std::chrono::steady_clock::now() < deadline) continue;
    if (feeds_a_pipeline()) {
      deadline = std::chrono::steady_clock::time_point::max();
    } else if (!reader_has_gone()) {
      restore_size();
      pacing_ = false;
    }
  }
  return true;
}

}  // namespace chordd::cli
