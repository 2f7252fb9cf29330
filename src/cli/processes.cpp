#include "cli/processes.hpp"

#include <sched.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <fstream>
#include <map>
#include <sstream>
#include <thread>

namespace chordd::cli {

int spawn_self(pid_t& child, char* const* words, int descriptor, int as) {
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, descriptor, as);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP);
  const int error = posix_spawn(&child, "/proc/self/exe", &actions, &attributes, words, environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&actions);
  return error;
}

/// posix_spawn cannot set the signal for a parent's death, and fork would take a fifth of a trivial job's
/// time.
int spawn_command(pid_t& child, const char* path, char* const* words, const std::array<int, 3>& standard) {
  const pid_t parent = getpid();
  volatile int error = 0;
  // NOLINTNEXTLINE(bugprone-unsafe-functions): the child only makes system calls, and none that waits.
  const pid_t made = vfork();
  if (made == 0) {
    sigset_t none;
    sigemptyset(&none);
    for (std::size_t number = 0; number < standard.size(); ++number) {
      if (standard[number] >= 0) dup2(standard[number], static_cast<int>(number));
    }
    // Unlike execv, it has a shell run a script that names no interpreter.
    if (setpgid(0, 0) == 0 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent &&
        sigprocmask(SIG_SETMASK, &none, nullptr) == 0)
      execvp(path, words);
    error = errno;
    _exit(1);
  }
  if (made < 0) return errno;
  if (error != 0) waitpid(made, nullptr, 0);
  child = made;
  return error;
}

std::vector<pid_t> descendants() {
  std::multimap<pid_t, pid_t> children;
  std::error_code error;
  for (std::filesystem::directory_iterator each("/proc", error); !error && each != std::filesystem::end(each);
       each.increment(error)) {
    pid_t process = 0;
    if (!(std::istringstream(each->path().filename()) >> process)) continue;
    std::string stat;
    std::getline(std::ifstream(each->path() / "stat"), stat, '\0');
    // The name, in brackets, may hold anything. The state and the parent follow it.
    char state = 0;
    pid_t parent = 0;
    if (std::istringstream(stat.substr(stat.rfind(')') + 1)) >> state >> parent)
      children.emplace(parent, process);
  }
  std::vector<pid_t> found{getpid()};
  for (std::size_t next = 0; next < found.size(); ++next) {
    while (const auto child = children.extract(found[next])) found.push_back(child.mapped());
  }
  found.erase(found.begin());
  return found;
}

unsigned usable_cores() {
  cpu_set_t cores;
  if (sched_getaffinity(0, sizeof(cores), &cores) == 0) return static_cast<unsigned>(CPU_COUNT(&cores));
  return std::max(std::thread::hardware_concurrency(), 1U);
}

}  // namespace chordd::cli
