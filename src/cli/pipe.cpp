#include <fmt/core.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <cstring>
#include <future>

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/output.hpp"
#include "cli/reader.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;

constexpr auto look_period = 100ms;

/// One line on standard error, if that is a terminal that the bytes themselves do not use.
class Progress {
 public:
  Progress() : shown_(isatty(STDERR_FILENO) == 1) {
    if (struct stat input{}; fstat(STDIN_FILENO, &input) == 0 && S_ISREG(input.st_mode))
      total_ = input.st_size;
  }

  void show(bool last = false) {
    const auto now = steady_clock::now();
    const bool on_terminal =
        (sent > 0 && isatty(STDIN_FILENO) == 1) || (received > 0 && isatty(STDOUT_FILENO) == 1);
    if (!shown_ || on_terminal || sent + received == 0 || (!last && now < due_)) return;
    due_ = now + 2 * look_period;
    const auto mib = [](std::uint64_t bytes) { return static_cast<double>(bytes) / 0x1p20; };
    std::string line;
    if (sent > 0) line += fmt::format("sent {:.1f} MiB", mib(sent));
    if (sent > 0 && total_ > 0)
      line += fmt::format(" ({:.0f}%)", 100 * static_cast<double>(sent) / static_cast<double>(total_));
    if (received > 0) line += fmt::format("{}received {:.1f} MiB", line.empty() ? "" : ", ", mib(received));
    fmt::print(stderr, "\r{}, {:.1f} MiB/s\x1b[K{}", line,
               mib(sent + received) / std::chrono::duration<double>(now - begun_).count(), last ? "\n" : "");
  }

  std::atomic<std::uint64_t> sent = 0;
  std::atomic<std::uint64_t> received = 0;

 private:
  bool shown_;
  off_t total_ = 0;
  steady_clock::time_point begun_ = steady_clock::now();
  steady_clock::time_point due_ = begun_;
};

/// Standard input into the stream, to its end or until told to stop.
chord::Result<void> pump_input(chord::Stream& stream, Progress& progress, const std::atomic<bool>& stop) {
  // A job in the background would be stopped for reading the terminal.
  const bool in_background = isatty(STDIN_FILENO) == 1 && tcgetpgrp(STDIN_FILENO) != getpgrp();
  for (std::vector<char> block; stream.writable() && !in_background && !stop;) {
    pollfd watched{STDIN_FILENO, POLLIN, 0};
    if (poll(&watched, 1, static_cast<int>(look_period.count())) <= 0) continue;
    const auto bytes = read_block(STDIN_FILENO, block);
    if (!bytes) return bytes.error();
    if (bytes->empty()) break;
    if (auto written = stream.write(*bytes); !written) return written;
    progress.sent += bytes->size();
  }
  return stop ? chord::Result<void>() : stream.finish();
}

bool show_bytes(const std::string& bytes) {
  return isatty(STDOUT_FILENO) == 1 ? write_all(STDOUT_FILENO, terminal_text(bytes))
                                    : write_all(STDOUT_FILENO, bytes);
}

[[noreturn]] void abandon(const chord::Error& error, Progress& progress) {
  progress.show(true);
  // The other thread may be blocked in a write, and ending without `finish` tells the other end.
  std::_Exit(report(error));
}

int carry(chord::Stream& stream) {
  Progress progress;
  std::atomic<bool> stop = false;
  auto input = std::async(std::launch::async, [&] { return pump_input(stream, progress, stop); }).share();
  const auto input_done = [&](std::chrono::milliseconds wait) {
    return input.wait_for(wait) == std::future_status::ready;
  };
  for (;; progress.show()) {
    const auto bytes = stream.read(look_period);
    if (bytes && bytes->empty()) break;
    if (!bytes && bytes.error().code != chord::ErrorCode::TimedOut) abandon(bytes.error(), progress);
    // One that only sends has no need of a reader.
    if (!bytes && progress.received > 0 && reader_has_gone()) end_for_lack_of_reader();
    if (!bytes && input_done(0ms) && !input.get()) abandon(input.get().error(), progress);
    if (bytes && !show_bytes(*bytes))
      abandon({chord::ErrorCode::Failed,
               fmt::format("cannot write to standard output: {}", std::strerror(errno))},
              progress);
    if (bytes) progress.received += bytes->size();
  }
  // Nobody types on once the other end has said all that it had to say.
  stop = isatty(STDIN_FILENO) == 1 && progress.received > 0;
  while (!input_done(look_period)) progress.show();
  if (!input.get() && input.get().error().code == chord::ErrorCode::Failed)
    abandon(input.get().error(), progress);
  const chord::Receipt receipt = stream.close();
  progress.show(true);
  int status = 0;
  for (const chord::Failure& failure : receipt.failures) status = std::max(status, report(failure.error));
  return status;
}

}  // namespace

int run_pipe_connect(chord::Node& node, const Arguments& arguments) {
  auto stream = node.open_stream(arguments.to, {arguments.channel, arguments.timeout()});
  return stream ? carry(*stream) : report(stream.error());
}

int run_pipe_listen(chord::Node& node, const Arguments& arguments) {
  std::optional inbox = node.inbox(chord::Source::streams(arguments.channel), arguments.timeout());
  if (!*inbox) return report(inbox->error());
  std::fputs("listening\n", stderr);
  for (;;) {
    const auto offer = [&] {
      const ReaderWatch watch;
      return (*inbox)->receive(arguments.time_limit.value_or(chord::forever));
    }();
    auto stream = offer ? node.accept(*offer) : offer.error();
    if (!stream && stream.error().code == chord::ErrorCode::NotFound) continue;
    inbox.reset();
    return stream ? carry(*stream) : report(stream.error());
  }
}

}  // namespace chordd::cli
