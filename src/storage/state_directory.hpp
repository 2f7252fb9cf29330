#pragma once

#include <filesystem>

#include "core/result.hpp"
#include "storage/files.hpp"

namespace chordd {

/// A peer's directory, locked against a second peer for as long as this lives.
class StateDirectory {
 public:
  static Result<StateDirectory> open(const std::filesystem::path& path);

  std::filesystem::path identity() const { return path_ / "identity.key"; }
  std::filesystem::path network_key() const { return path_ / "network.key"; }
  std::filesystem::path authority() const { return path_ / "authority.key"; }
  std::filesystem::path database() const { return path_ / "state.db"; }

  std::filesystem::path data() const { return path_ / "data.db"; }
  std::filesystem::path damaged_database() const { return path_ / "state.db.damaged"; }

 private:
  std::filesystem::path path_;
  File lock_;
};

/// systemd's $STATE_DIRECTORY, or else chordd in the XDG state directory. On a network file system, a folder
/// for this host in that.
Result<std::filesystem::path> default_state_directory();

}  // namespace chordd
