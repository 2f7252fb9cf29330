#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "core/result.hpp"

namespace chordd {

/// The first is shown to others, and all are accepted. An open network has none.
using NetworkKeys = std::vector<std::string>;

Result<std::string> generate_network_key();
/// One key a line; blank lines and comments from '#' on are skipped. An error never repeats a key.
Result<NetworkKeys> parse_network_keys(std::string_view text, std::string_view file);

}  // namespace chordd
