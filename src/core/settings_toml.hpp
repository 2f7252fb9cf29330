#pragma once

#include <string>
#include <string_view>

#include "core/result.hpp"
#include "core/setting_table.hpp"

namespace chordd {

/// Applies a configuration file's text. An error begins with FILE:LINE.
Result<void> apply_toml(Settings& settings, std::string_view text, std::string_view file);

/// One setting's value as TOML writes it.
std::string toml_value(const Setting& setting, const Settings& settings);
/// A configuration file that gives these settings, with the help as comments.
std::string to_toml(const Settings& settings);

}  // namespace chordd
