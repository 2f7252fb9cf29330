#include "cli/supervisor.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <climits>
#include <csignal>

#include "cli/input.hpp"
#include "cli/processes.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using std::chrono::steady_clock;
using Ending = SupervisorReport::Ending;

/// Between SIGTERM and SIGKILL.
constexpr auto grace_period = 5s;
constexpr std::size_t errors_kept = 2048;

void close_end(int& descriptor) {
  if (descriptor >= 0) close(descriptor);
  descriptor = -1;
}

/// One run of the command.
class Run {
 public:
  Run(const SupervisorOrder& order, int signals) : order_(order), signals_(signals) {}
  Run(const Run&) = delete;
  Run& operator=(const Run&) = delete;
  ~Run() {
    close_end(from_output_);
    close_end(from_errors_);
  }

  /// Returns an errno.
  int start(char** arguments, std::string_view input);
  SupervisorReport await_end();
  /// Sends SIGTERM to all that is left of it, and after the grace period SIGKILL.
  void end_all();
  void forward_errors();
  /// Passes on what the programs that it has left behind still write, so that they do not die of it.
  void outlast();
  bool has_survivors() const { return has_children_; }
  bool told_to_stop() const { return told_to_stop_; }

  std::string output;
  std::string errors;

 private:
  void wait(steady_clock::time_point deadline);
  void reap();
  std::size_t read_from(int& pipe);

  SupervisorOrder order_;
  int signals_;
  pid_t command_ = 0;
  std::optional<int> status_;
  bool has_children_ = false;
  bool told_to_stop_ = false;
  int from_output_ = -1;
  int from_errors_ = -1;
  /// Of the standard error. Waiting for its reader must not keep the command from being stopped.
  std::string unforwarded_;
};

int Run::start(char** arguments, std::string_view input) {
  // A file rather than a pipe, so that a command which reads nothing blocks nobody.
  int in = memfd_create("input", MFD_CLOEXEC);
  std::array<int, 2> out{-1, -1};
  std::array<int, 2> err{-1, -1};
  const bool prepared = in >= 0 && write_all(in, input) && lseek(in, 0, SEEK_SET) == 0 &&
                        (order_.largest_output == 0 || pipe2(out.data(), O_CLOEXEC) == 0) &&
                        pipe2(err.data(), O_CLOEXEC) == 0;
  int error = errno;
  if (prepared) error = spawn_command(command_, arguments[0], arguments + 1, {in, out[1], err[1]});
  for (int* each : {&in, &out[1], &err[1]}) close_end(*each);
  from_output_ = out[0];
  from_errors_ = err[0];
  has_children_ = error == 0;
  return error;
}

void Run::reap() {
  int status = 0;
  pid_t ended = 0;
  while ((ended = waitpid(-1, &status, WNOHANG)) > 0) {
    if (ended == command_ && !status_) status_ = status;
  }
  has_children_ = ended == 0;
}

std::size_t Run::read_from(int& pipe) {
  static std::array<char, 65'536> block;
  const ssize_t size = read(pipe, block.data(), block.size());
  if (size <= 0) {
    close_end(pipe);
    return 0;
  }
  const std::string_view bytes(block.data(), static_cast<std::size_t>(size));
  if (&pipe == &from_output_) {
    if (output.size() <= order_.largest_output) output += bytes;
  } else {
    unforwarded_ += bytes;
    errors += bytes;
    errors.erase(0, errors.size() - std::min(errors.size(), errors_kept));
  }
  return bytes.size();
}

/// Until anything happens.
void Run::wait(steady_clock::time_point deadline) {
  std::array<pollfd, 5> watched{{{signals_, POLLIN, 0},
                                 {told_to_stop_ ? -1 : supervisor_socket, POLLIN, 0},
                                 {from_output_, POLLIN, 0},
                                 {unforwarded_.size() < PIPE_BUF ? from_errors_ : -1, POLLIN, 0},
                                 {unforwarded_.empty() ? -1 : STDERR_FILENO, POLLOUT, 0}}};
  const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - steady_clock::now());
  poll(watched.data(), watched.size(),
       static_cast<int>(std::clamp<std::chrono::milliseconds>(left, 0ms, 1h).count()));
  if (watched[1].revents != 0) told_to_stop_ = true;
  if (watched[2].revents != 0) read_from(from_output_);
  if (watched[3].revents != 0) read_from(from_errors_);
  if (watched[4].revents != 0) {
    const ssize_t size =
        write(STDERR_FILENO, unforwarded_.data(), std::min<std::size_t>(unforwarded_.size(), PIPE_BUF));
    if (size >= 0 || errno != EAGAIN)
      unforwarded_.erase(0, size < 0 ? std::string::npos : static_cast<std::size_t>(size));
  }
  if (watched[0].revents == 0) return;
  for (signalfd_siginfo signal{}; read(signals_, &signal, sizeof(signal)) > 0;) {
    if (signal.ssi_signo == SIGTERM) told_to_stop_ = true;
  }
  reap();
}

SupervisorReport Run::await_end() {
  const auto deadline = order_.time_limit_ms == 0
                            ? steady_clock::time_point::max()
                            : steady_clock::now() + std::chrono::milliseconds(order_.time_limit_ms);
  const auto too_large = [this] { return output.size() > order_.largest_output; };
  while (!status_ && !told_to_stop_ && !too_large() && steady_clock::now() < deadline) wait(deadline);
  // It is over when it exits. What it had written by then counts, whoever still holds the pipes open.
  for (int* pipe : {&from_output_, &from_errors_}) {
    int unread = 0;
    if (!status_ || *pipe < 0 || ioctl(*pipe, FIONREAD, &unread) != 0) continue;
    while (unread > 0 && *pipe >= 0) unread -= static_cast<int>(read_from(*pipe));
  }
  if (too_large()) return {Ending::TooLarge};
  if (told_to_stop_) return {Ending::Stopped};
  if (!status_) return {Ending::TimedOut};
  if (WIFSIGNALED(*status_)) return {Ending::Signalled, WTERMSIG(*status_)};
  return {Ending::Exited, WEXITSTATUS(*status_)};
}

void Run::end_all() {
  if (!has_children_) return;
  for (const pid_t each : descendants()) {
    kill(each, SIGTERM);
    kill(each, SIGCONT);
  }
  const auto graceful_until = steady_clock::now() + grace_period;
  while (has_children_ && steady_clock::now() < graceful_until) wait(graceful_until);
  // They may be starting others meanwhile. One that runs as another user cannot be ended at all.
  while (has_children_ && steady_clock::now() < graceful_until + grace_period) {
    for (const pid_t each : descendants()) kill(each, SIGKILL);
    wait(steady_clock::now() + 20ms);
  }
}

void Run::forward_errors() {
  while (!unforwarded_.empty() && !told_to_stop_ && !has_children_) wait(steady_clock::time_point::max());
  const auto deadline = steady_clock::now() + 200ms;
  while (!unforwarded_.empty() && steady_clock::now() < deadline) wait(deadline);
}

void Run::outlast() {
  close(supervisor_socket);
  close(STDOUT_FILENO);
  told_to_stop_ = true;
  sigset_t termination;
  sigemptyset(&termination);
  sigaddset(&termination, SIGTERM);
  sigprocmask(SIG_UNBLOCK, &termination, nullptr);
  while (from_output_ >= 0 || from_errors_ >= 0 || !unforwarded_.empty())
    wait(steady_clock::time_point::max());
}

/// False once this supervisor is done.
bool serve_order(char** arguments, int signals) {
  SupervisorOrder order;
  std::string variables;
  std::string input;
  if (!read_object(supervisor_socket, order) ||
      !read_exactly(supervisor_socket, order.variables_size, variables) ||
      !read_exactly(supervisor_socket, order.input_size, input))
    return false;
  for (char* each = variables.data(); each < variables.data() + variables.size();) {
    const std::string_view text(each);
    const std::size_t equals = text.find('=');
    setenv(std::string(text.substr(0, equals)).c_str(), each + equals + 1, 1);
    each += text.size() + 1;
  }
  Run run(order, signals);
  const int error = run.start(arguments, input);
  SupervisorReport report = error != 0 ? SupervisorReport{Ending::NotStarted, error} : run.await_end();
  const bool succeeded = report.ending == Ending::Exited && report.number == 0;
  // What a failed try has started must not run on beside the next.
  if (!succeeded) run.end_all();
  run.forward_errors();
  const std::string_view output = succeeded ? std::string_view(run.output) : "";
  report.output_size = output.size();
  report.errors_size = static_cast<std::uint32_t>(run.errors.size());
  // What a command has left running on purpose must not be taken for a part of the next.
  using Next = SupervisorReport::Next;
  report.next = run.has_survivors() ? Next::Lingers : run.told_to_stop() ? Next::Exits : Next::AwaitsOrder;
  write_all(supervisor_socket, std::string(bytes_of(report)).append(output).append(run.errors));
  if (run.has_survivors()) run.outlast();
  return report.next == Next::AwaitsOrder;
}

}  // namespace

void supervise(char** arguments) {
  prctl(PR_SET_NAME, supervisor_name);
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  fcntl(supervisor_socket, F_SETFD, FD_CLOEXEC);
  std::signal(SIGCHLD, SIG_DFL);
  sigset_t heard;
  sigemptyset(&heard);
  sigaddset(&heard, SIGCHLD);
  sigaddset(&heard, SIGTERM);
  sigset_t blocked = heard;
  sigaddset(&blocked, SIGPIPE);
  sigaddset(&blocked, SIGTTOU);
  sigprocmask(SIG_BLOCK, &blocked, nullptr);
  const int signals = signalfd(-1, &heard, SFD_CLOEXEC | SFD_NONBLOCK);
  while (signals >= 0 && serve_order(arguments, signals)) continue;
  std::_Exit(0);
}

}  // namespace chordd::cli
