#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "core/result.hpp"
#include "core/settings.hpp"

namespace chordd {

/// One row of the table that feeds the TOML file, --set, --print-config and the reference page.
struct Setting {
  enum class Form { Text, Bare, List };

  std::string_view key;
  std::string_view help;
  /// The values that it takes, in words.
  std::string range;
  /// How TOML writes it: quoted, as a bare number or boolean, or as an array.
  Form form = Form::Text;
  /// A list is separated by commas. Empty text unsets what is optional.
  std::function<Result<void>(Settings&, std::string_view)> set;
  std::function<std::string(const Settings&)> get;
};

const std::vector<Setting>& setting_table();

/// Fails, naming the nearest key, if there is none.
Result<const Setting*> find_setting(std::string_view key);
Result<void> apply_setting(Settings& settings, std::string_view key, std::string_view value);
/// Takes KEY=VALUE apart.
Result<std::pair<std::string_view, std::string_view>> split_assignment(std::string_view assignment);
Result<void> apply_assignment(Settings& settings, std::string_view assignment);
/// Refuses settings that contradict each other.
Result<void> check_settings(const Settings& settings);

}  // namespace chordd
