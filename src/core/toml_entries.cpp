#include "core/toml_entries.hpp"

#include <toml++/toml.h>

#include <algorithm>
#include <sstream>

namespace chordd {
namespace {

std::string text_of(const toml::node& node) {
  if (const auto* text = node.as_string()) return text->get();
  if (const auto* number = node.as_integer()) return std::to_string(number->get());
  if (const auto* array = node.as_array()) {
    std::string joined;
    for (const toml::node& item : *array) joined += (joined.empty() ? "" : ",") + text_of(item);
    return joined;
  }
  std::ostringstream out;
  node.visit([&](const auto& value) { out << value; });
  return out.str();
}

void flatten(const toml::table& table, const std::string& prefix, std::optional<std::size_t> item,
             std::vector<TomlEntry>& entries) {
  for (const auto& [name, node] : table) {
    const std::string key = prefix + std::string(name.str());
    if (const auto* inner = node.as_table()) {
      flatten(*inner, key + ".", item, entries);
    } else if (node.is_array_of_tables() && !item) {
      std::size_t index = 0;
      for (const toml::node& each : *node.as_array()) flatten(*each.as_table(), key + ".", index++, entries);
    } else {
      entries.push_back({key, text_of(node), node.source().begin.line, item});
    }
  }
}

}  // namespace

Result<std::vector<TomlEntry>> read_toml(std::string_view text, std::string_view file) {
  std::vector<TomlEntry> entries;
  try {
    flatten(toml::parse(text), "", std::nullopt, entries);
  } catch (const toml::parse_error& error) {
    const bool in_value = error.description().starts_with("Error while parsing value") ||
                          error.description().starts_with("Error while parsing key-value pair");
    return invalid("{}:{}: not valid TOML: {}{}", file, error.source().begin.line, error.description(),
                   in_value ? "; text, durations and rates go in quotes" : "");
  }
  std::ranges::stable_sort(entries, {}, &TomlEntry::line);
  return entries;
}

}  // namespace chordd
