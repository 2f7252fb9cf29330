#include "node/api/socket_path.hpp"

#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <vector>

#include "net/sockets.hpp"
#include "storage/shared_home.hpp"

namespace chordd {
namespace {

constexpr const char* system_directory = "/run/chordd";
constexpr const char* file_name = "/chordd.sock";

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

std::string home_of_account() {
  passwd entry{};
  passwd* found = nullptr;
  std::array<char, 4096> buffer{};
  getpwuid_r(geteuid(), &entry, buffer.data(), buffer.size(), &found);
  return found != nullptr ? entry.pw_dir : "";
}

/// A socket works only on the host that made it, so in a shared home each has its own.
std::string socket_in_home(const std::string& home) {
  const std::string directory = home + "/.local/state/chordd";
  const bool shared =
      is_on_network_file_system(directory) && directory_for_host(directory, host_name()) != directory;
  return directory + (shared ? "/chordd-" + host_name() + ".sock" : file_name);
}

/// Never under /tmp, where another user could be there first.
std::string own_socket() {
  if (geteuid() != 0) {
    if (const std::string base = variable("XDG_RUNTIME_DIR"); !base.empty())
      return base + "/chordd" + file_name;
    if (const std::string home = variable("HOME"); !home.empty()) return socket_in_home(home);
  }
  return system_directory + std::string(file_name);
}

/// Wherever a daemon of this user may be, whatever its environment was, and then the system's.
std::vector<std::string> other_sockets() {
  std::vector<std::string> sockets;
  if (geteuid() != 0) {
    sockets.push_back("/run/user/" + std::to_string(geteuid()) + "/chordd" + file_name);
    const std::string home = variable("HOME").empty() ? home_of_account() : variable("HOME");
    if (!home.empty()) {
      sockets.push_back(socket_in_home(home));
      // Where release 0.1 listens, in a shared home too.
      sockets.push_back(home + "/.local/state/chordd" + file_name);
    }
  }
  sockets.push_back(system_directory + std::string(file_name));
  return sockets;
}

}  // namespace

std::string socket_to_listen_on() {
  if (std::string given = variable("CHORD_SOCKET"); !given.empty()) return given;
  const std::string of_service = variable("RUNTIME_DIRECTORY");
  return of_service.ends_with("/chordd") ? of_service + file_name : own_socket();
}

std::string socket_to_connect_to() {
  if (std::string given = variable("CHORD_SOCKET"); !given.empty()) return given;
  std::string own = own_socket();
  // A daemon that was killed leaves its socket behind, which must not hide one that runs.
  if (connect_unix(own)) return own;
  for (const std::string& each : other_sockets()) {
    if (connect_unix(each)) return each;
  }
  // So that the error names the place where one has been.
  for (const std::string& each : other_sockets()) {
    if (access(own.c_str(), F_OK) != 0 && access(each.c_str(), F_OK) == 0) return each;
  }
  const bool use_system = access(own.c_str(), F_OK) != 0 && access(system_directory, F_OK) == 0;
  return use_system ? system_directory + std::string(file_name) : own;
}

}  // namespace chordd
