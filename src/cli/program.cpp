#include "cli/program.hpp"

#include <fmt/core.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <filesystem>
#include <sstream>

#include "cli/input.hpp"
#include "cli/processes.hpp"
#include "cli/supervisor.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

bool is_executable(const std::string& path) {
  std::error_code error;
  return std::filesystem::is_regular_file(path, error) && access(path.c_str(), X_OK) == 0;
}

bool send_all(int socket, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t size = send(socket, bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (size < 0 && errno != EINTR) return false;
    if (size > 0) bytes.remove_prefix(static_cast<std::size_t>(size));
  }
  return true;
}

std::optional<chord::JobFailure> failure_in(const SupervisorReport& report, const Runner::Order& order) {
  switch (report.ending) {
    case SupervisorReport::Ending::Exited:
      if (report.number == 0) break;
      return chord::JobFailure{fmt::format("the command exited with {}", report.number), report.number};
    case SupervisorReport::Ending::Signalled:
      return chord::JobFailure{fmt::format("the command was ended by signal {}", report.number)};
    case SupervisorReport::Ending::NotStarted:
      return chord::JobFailure{fmt::format("cannot start the command: {}", std::strerror(report.number))};
    case SupervisorReport::Ending::TimedOut:
      return chord::JobFailure{fmt::format("the command timed out after {} (--job-timeout)",
                                           view::duration_text(order.time_limit))};
    case SupervisorReport::Ending::TooLarge:
      return chord::JobFailure{
          .reason = fmt::format("the command's output is over the limit of {} bytes", order.largest_output),
          .permanent = true};
    case SupervisorReport::Ending::Stopped:
      break;
  }
  return std::nullopt;
}

}  // namespace

chord::Result<Program> Program::find(std::vector<std::string> words) {
  Program program;
  const std::string& name = words.at(0);
  if (name.find('/') != std::string::npos && is_executable(name)) program.path = name;
  const char* search = std::getenv("PATH");
  std::istringstream directories(name.find('/') != std::string::npos ? ""
                                 : search != nullptr                 ? search
                                                                     : "/bin:/usr/bin");
  for (std::string directory; program.path.empty() && std::getline(directories, directory, ':');) {
    if (const auto candidate = fmt::format("{}/{}", directory.empty() ? "." : directory, name);
        is_executable(candidate))
      program.path = candidate;
  }
  if (program.path.empty())
    return chord::Error{chord::ErrorCode::InvalidArgument,
                        fmt::format("'{}' is not a program that can be run", name)};
  program.words = std::move(words);
  return program;
}

int Runner::start_supervisor() {
  std::erase_if(supervisors_, [](pid_t each) { return waitpid(each, nullptr, WNOHANG) != 0; });
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) return errno;
  std::vector<char*> words{const_cast<char*>(supervisor_name), const_cast<char*>(program_.path.c_str())};
  for (const std::string& word : program_.words) words.push_back(const_cast<char*>(word.c_str()));
  words.push_back(nullptr);
  pid_t supervisor = 0;
  const int error = spawn_self(supervisor, words.data(), ends[1], supervisor_socket);
  close(ends[1]);
  if (error != 0) {
    close(ends[0]);
    return error;
  }
  socket_ = ends[0];
  supervisors_.push_back(supervisor);
  return 0;
}

void Runner::dismiss() {
  const std::lock_guard lock(mutex_);
  if (socket_ >= 0) close(socket_);
  socket_ = -1;
}

Runner::Outcome Runner::run(const Order& order) {
  std::unique_lock lock(mutex_);
  if (stopped_) return {.stopped = true};
  if (const int error = socket_ < 0 ? start_supervisor() : 0; error != 0)
    return {.failure = failure_in({SupervisorReport::Ending::NotStarted, error}, order)};
  const int socket = socket_;
  lock.unlock();

  std::string variables;
  for (const std::string& each : order.variables) variables.append(each).push_back('\0');
  const SupervisorOrder head{variables.size(), order.input.size(), order.largest_output,
                             static_cast<std::uint64_t>(order.time_limit.count())};
  Outcome outcome;
  SupervisorReport report;
  std::string errors;
  const bool reported = send_all(socket, std::string(bytes_of(head)).append(variables).append(order.input)) &&
                        read_object(socket, report) &&
                        read_exactly(socket, report.output_size, outcome.output) &&
                        read_exactly(socket, report.errors_size, errors);
  lock.lock();
  const bool stopped = stopped_;
  lock.unlock();
  if (!reported || report.next != SupervisorReport::Next::AwaitsOrder || stopped) {
    dismiss();
    if (report.next != SupervisorReport::Next::Lingers) waitpid(supervisors_.back(), nullptr, 0);
  }
  outcome.failure =
      reported ? failure_in(report, order) : chord::JobFailure{"the command's supervisor was killed"};
  // Whatever has stopped chordctl may have reached the command first.
  if (report.ending == SupervisorReport::Ending::Stopped || (stopped && outcome.failure))
    return {.stopped = true};
  if (outcome.failure) outcome.failure->error_output = std::move(errors);
  return outcome;
}

void Runner::stop() {
  const std::lock_guard lock(mutex_);
  stopped_ = true;
  if (socket_ >= 0) shutdown(socket_, SHUT_WR);
}

void Runner::resume() {
  const std::lock_guard lock(mutex_);
  if (!std::exchange(stopped_, false) || socket_ < 0) return;
  close(socket_);
  socket_ = -1;
}

}  // namespace chordd::cli
