#include "cli/pipeline.hpp"

#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <set>
#include <string>

namespace chordd::cli {
namespace {

namespace fs = std::filesystem;

/// Their process IDs, with this process's own.
std::set<std::string> ancestors() {
  std::set<std::string> found;
  std::string process = std::to_string(getpid());
  while (found.insert(process).second) {
    std::ifstream status("/proc/" + process + "/status");
    for (std::string line; std::getline(status, line);) {
      if (line.starts_with("PPid:\t")) process = line.substr(line.find('\t') + 1);
    }
  }
  return found;
}

bool reads(const fs::path& process, const fs::path& pipe) {
  std::error_code error;
  for (fs::directory_iterator each(process / "fd", error); !error && each != fs::end(each);
       each.increment(error)) {
    std::error_code closed;
    if (fs::read_symlink(each->path(), closed) != pipe) continue;
    // The link's own mode shows how the descriptor was opened.
    const fs::perms mode = fs::symlink_status(each->path(), closed).permissions();
    if (!closed && (mode & fs::perms::owner_read) != fs::perms::none) return true;
  }
  return false;
}

}  // namespace

bool feeds_a_pipeline() {
  std::error_code error;
  const fs::path pipe = fs::read_symlink("/proc/self/fd/1", error);
  if (error) return false;
  const std::set<std::string> above = ancestors();
  for (fs::directory_iterator each("/proc", error); !error && each != fs::end(each); each.increment(error)) {
    const std::string name = each->path().filename();
    const bool is_process = name.find_first_not_of("0123456789") == std::string::npos;
    if (is_process && !above.contains(name) && reads(each->path(), pipe)) return true;
  }
  return false;
}

}  // namespace chordd::cli
