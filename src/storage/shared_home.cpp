#include "storage/shared_home.hpp"

#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdint>

namespace chordd {

namespace fs = std::filesystem;

bool is_on_network_file_system(fs::path path) {
  // The kernel's headers have no names for those of OpenAFS, Lustre, GPFS and BeeGFS, which come last.
  constexpr std::array<std::uint32_t, 11> kinds{
      NFS_SUPER_MAGIC,   SMB_SUPER_MAGIC, CIFS_SUPER_MAGIC, SMB2_SUPER_MAGIC, CEPH_SUPER_MAGIC, AFS_FS_MAGIC,
      OCFS2_SUPER_MAGIC, 0x5346414f,      0x0bd00bd0,       0x47504653,       0x19830326};
  struct statfs found{};
  while (statfs(path.c_str(), &found) != 0) {
    if (!path.has_relative_path()) return false;
    path = path.parent_path();
  }
  return std::ranges::count(kinds, static_cast<std::uint32_t>(found.f_type)) > 0;
}

std::string host_name() {
  std::array<char, HOST_NAME_MAX + 1> buffer{};
  gethostname(buffer.data(), HOST_NAME_MAX);
  std::string name = buffer.data();
  std::ranges::replace(name, '/', '_');
  return name;
}

fs::path directory_for_host(const fs::path& shared, const std::string& host) {
  fs::path own = shared / ("host-" + host);
  std::error_code error;
  if (fs::exists(own, error) || !fs::exists(shared / "identity.key", error)) return own;
  const fs::path owner = fs::read_symlink(shared / "host", error);
  return error || owner == host ? shared : own;
}

bool claim_for_host(const fs::path& directory, const std::string& host) {
  // A symbolic link is made by one host only, on any network file system.
  std::error_code error;
  fs::create_symlink(host, directory / "host", error);
  const fs::path owner = fs::read_symlink(directory / "host", error);
  return error || owner == host;
}

}  // namespace chordd
