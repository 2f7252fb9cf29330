#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/result.hpp"

namespace chordd {

/// One value of a TOML file, in the form that it would have on a command line.
struct TomlEntry {
  /// With the names of its tables in front, joined by dots.
  std::string key;
  /// An array's items are joined by commas.
  std::string value;
  std::size_t line = 0;
  /// Inside [[a list of tables]]: which of them.
  std::optional<std::size_t> item;

  Error error(std::string_view file, std::string_view problem) const {
    return invalid("{}:{}: {}", file, line, problem);
  }
};

/// The entries in the order of their lines. An error begins with FILE:LINE.
Result<std::vector<TomlEntry>> read_toml(std::string_view text, std::string_view file);

}  // namespace chordd
