#pragma once

#include <filesystem>

#include "core/log.hpp"
#include "core/settings.hpp"
#include "core/state_store.hpp"
#include "net/key_pair.hpp"
#include "net/network_keys.hpp"
#include "storage/state_directory.hpp"

namespace chordd {

/// Made on the first start. Without a directory it is new each time. A damaged one is an error, never
/// replaced.
Result<KeyPair> load_identity(const StateDirectory* directory, const Log& log);

/// The file that is set; or else the one last used; or else the state directory's own, which is made if the
/// peer is about to found a network. Empty for an open network.
Result<std::filesystem::path> choose_key_file(const Settings& settings, const StateDirectory* directory,
                                              StateStore& storage, bool may_found = true);

/// No keys for an empty path.
Result<NetworkKeys> read_network_keys(const std::filesystem::path& file);

}  // namespace chordd
