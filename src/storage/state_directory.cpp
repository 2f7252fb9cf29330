#include "storage/state_directory.hpp"

#include <sys/file.h>

#include <cstdlib>

#include "core/text.hpp"
#include "storage/shared_home.hpp"

namespace chordd {

namespace fs = std::filesystem;

Result<StateDirectory> StateDirectory::open(const fs::path& path) {
  if (const auto made = make_directory(path, fs::perms::owner_all); !made) return made.error();
  StateDirectory directory;
  directory.path_ = fs::absolute(path).lexically_normal();
  directory.lock_.reset(std::fopen((path / "lock").c_str(), "ae"));
  if (directory.lock_ && flock(fileno(directory.lock_.get()), LOCK_EX | LOCK_NB) == 0) return directory;
  if (errno != EWOULDBLOCK) {
    return make_error(code_for_errno(errno), "cannot use the state directory {}: {}", quote(path.string()),
                      describe_errno(errno));
  }
  return make_error(
      ErrorCode::InUse,
      "the state directory {} is already in use by another peer; give each its own with --state-dir",
      quote(path.string()));
}

Result<fs::path> default_state_directory() {
  const auto variable = [](const char* name) {
    const char* value = std::getenv(name);
    return fs::path(split(value != nullptr ? value : "", ":").front());
  };
  const auto for_this_host = [](const fs::path& usual) {
    return is_on_network_file_system(usual) ? directory_for_host(usual, host_name()) : usual;
  };
  if (fs::path given = variable("STATE_DIRECTORY"); !given.empty()) return for_this_host(given);
  if (const fs::path base = variable("XDG_STATE_HOME"); base.is_absolute())
    return for_this_host(base / "chordd");
  if (const fs::path home = variable("HOME"); !home.empty())
    return for_this_host(home / ".local/state/chordd");
  return invalid("$HOME is not set, so there is no default state directory; give one with --state-dir");
}

}  // namespace chordd
