#include "cli/program.hpp"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <memory>
#include <sstream>

#include "cli/input.hpp"

namespace chordd::cli {
namespace {

constexpr int cannot_execute = 126;

using File = std::unique_ptr<std::FILE, int (*)(std::FILE*)>;

File own(int descriptor, const char* mode) {
  return {descriptor < 0 ? nullptr : fdopen(descriptor, mode), std::fclose};
}

bool is_executable(const std::string& path) {
  std::error_code error;
  return std::filesystem::is_regular_file(path, error) && access(path.c_str(), X_OK) == 0;
}

chord::Error failure(std::string message) {
  return {chord::ErrorCode::Failed, std::move(message)};
}

/// The process group of the command that is running.
std::atomic<pid_t> running = 0;

/// What the command has started must not run on beside the job's next try.
void end_with_command(int signal) {
  if (const pid_t group = running; group != 0) kill(-group, SIGKILL);
  std::signal(signal, SIG_DFL);
  std::raise(signal);
}

/// Only calls that are safe between fork and exec.
[[noreturn]] void become(const char* path, char* const* words, char* const* environment, int input,
                         int output, pid_t parent) {
  const bool ready = setpgid(0, 0) == 0 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent &&
                     dup2(input, STDIN_FILENO) >= 0 && (output < 0 || dup2(output, STDOUT_FILENO) >= 0);
  if (ready) execvpe(path, words, environment);
  _exit(cannot_execute);
}

chord::Result<void> await_exit(pid_t child) {
  int status = 0;
  while (waitpid(child, &status, 0) < 0) {
    if (errno != EINTR) return failure(fmt::format("the command was lost: {}", std::strerror(errno)));
  }
  if (WIFSIGNALED(status))
    return failure(fmt::format("the command was ended by signal {}", WTERMSIG(status)));
  if (WEXITSTATUS(status) != 0)
    return failure(fmt::format("the command exited with {}", WEXITSTATUS(status)));
  return {};
}

}  // namespace

chord::Result<Program> Program::find(std::vector<std::string> words) {
  Program program;
  const std::string& name = words.at(0);
  if (name.find('/') != std::string::npos && is_executable(name)) program.path_ = name;
  const char* search = std::getenv("PATH");
  std::istringstream directories(name.find('/') != std::string::npos ? ""
                                 : search != nullptr                 ? search
                                                                     : "/bin:/usr/bin");
  for (std::string directory; program.path_.empty() && std::getline(directories, directory, ':');) {
    if (const auto path = fmt::format("{}/{}", directory.empty() ? "." : directory, name);
        is_executable(path))
      program.path_ = path;
  }
  if (program.path_.empty())
    return chord::Error{chord::ErrorCode::InvalidArgument,
                        fmt::format("'{}' is not a program that can be run", name)};
  program.words_ = std::move(words);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) {
    if (std::signal(signal, end_with_command) == SIG_IGN) std::signal(signal, SIG_IGN);
  }
  return program;
}

chord::Result<std::string> Program::run(std::string_view input, const std::string& variable,
                                        std::optional<std::size_t> largest_output) const {
  // A file rather than a pipe, so that a command which reads nothing blocks nobody.
  const File in = own(memfd_create("input", MFD_CLOEXEC), "r");
  std::array<int, 2> ends{-1, -1};
  const bool prepared = in && write_all(fileno(in.get()), input) &&
                        lseek(fileno(in.get()), 0, SEEK_SET) == 0 &&
                        (!largest_output || pipe2(ends.data(), O_CLOEXEC) == 0);
  File from_child = own(ends[0], "r");
  File childs_end = own(ends[1], "w");

  std::vector<char*> words;
  words.reserve(words_.size() + 1);
  for (const std::string& word : words_) words.push_back(const_cast<char*>(word.c_str()));
  words.push_back(nullptr);
  std::vector<char*> environment{const_cast<char*>(variable.c_str())};
  const std::string prefix = variable.substr(0, variable.find('=') + 1);
  for (char** each = environ; *each != nullptr; ++each) {
    if (!std::string_view(*each).starts_with(prefix)) environment.push_back(*each);
  }
  environment.push_back(nullptr);

  const pid_t parent = getpid();
  const pid_t child = prepared ? fork() : -1;
  if (child < 0) return failure(fmt::format("cannot start the command: {}", std::strerror(errno)));
  if (child == 0) become(path_.c_str(), words.data(), environment.data(), fileno(in.get()), ends[1], parent);
  running = child;
  childs_end.reset();

  std::string output;
  for (std::vector<char> block; from_child && output.size() <= *largest_output;) {
    const auto bytes = read_block(ends[0], block);
    if (!bytes || bytes->empty()) break;
    output.append(*bytes);
  }
  const bool too_large = largest_output && output.size() > *largest_output;
  if (too_large) kill(-child, SIGKILL);
  const auto exited = await_exit(child);
  running = 0;
  if (too_large)
    return failure(fmt::format("the command's output is over the limit of {} bytes", *largest_output));
  if (!exited) return exited.error();
  return output;
}

}  // namespace chordd::cli
