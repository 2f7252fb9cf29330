#include "node/api/socket_path.hpp"

#include <unistd.h>

#include <cstdlib>

namespace chordd {
namespace {

constexpr const char* system_directory = "/run/chordd";
constexpr const char* file_name = "/chordd.sock";

std::string variable(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

/// Never under /tmp, where another user could be there first.
std::string own_directory() {
  if (geteuid() == 0) return system_directory;
  if (const std::string base = variable("XDG_RUNTIME_DIR"); !base.empty()) return base + "/chordd";
  if (const std::string home = variable("HOME"); !home.empty()) return home + "/.local/state/chordd";
  return system_directory;
}

}  // namespace

std::string socket_to_listen_on() {
  if (std::string given = variable("CHORD_SOCKET"); !given.empty()) return given;
  const std::string of_service = variable("RUNTIME_DIRECTORY");
  return (of_service.ends_with("/chordd") ? of_service : own_directory()) + file_name;
}

std::string socket_to_connect_to() {
  if (std::string given = variable("CHORD_SOCKET"); !given.empty()) return given;
  const std::string own = own_directory() + file_name;
  const bool use_system = access(own.c_str(), F_OK) != 0 && access(system_directory, F_OK) == 0;
  return use_system ? system_directory + std::string(file_name) : own;
}

}  // namespace chordd
