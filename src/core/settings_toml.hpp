#pragma once

#include <string>
#include <string_view>

#include "core/result.hpp"
#include "core/setting_table.hpp"

namespace chordd {

/// Applies a configuration file's text. An error begins with FILE:LINE.
Result<void> apply_toml(Settings& settings, std::string_view text, std::string_view file);

/// A configuration file that gives these settings, with the help as comments.
std::string to_toml(const Settings& settings);
/// config/chordd.toml: every default, commented out.
std::string sample_configuration();
/// docs/settings.md.
std::string settings_reference();

}  // namespace chordd
