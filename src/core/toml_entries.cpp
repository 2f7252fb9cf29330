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

/// Where the string or the comment ends that begins at `start`.
std::size_t skip_text(std::string_view text, std::size_t start) {
  const char mark = text[start];
  if (mark == '#') return std::min(text.find('\n', start), text.size());
  const std::string closing(text.substr(start).starts_with(std::string(3, mark)) ? 3 : 1, mark);
  std::size_t at = start + closing.size();
  while (at < text.size() && !text.substr(at).starts_with(closing))
    at += mark == '"' && text[at] == '\\' ? 2U : 1U;
  at += closing.size();
  // A string of several lines may itself end in quotes.
  while (closing.size() == 3 && at < text.size() && text[at] == mark) ++at;
  return at;
}

/// toml++ bounds the nesting of values but not the parts of a dotted key, and would run out of stack.
Result<void> check_dotted_keys(std::string_view text, std::string_view file) {
  constexpr int max_dots = 8;
  int dots = 0;
  for (std::size_t at = 0; at < text.size();) {
    const char letter = text[at];
    if (letter == '.') ++dots;
    if (letter == '=' || letter == ',' || letter == '\n') dots = 0;
    if (dots > max_dots)
      return invalid("{}:{}: a key has more than {} dots", file,
                     1 + std::ranges::count(text.substr(0, at), '\n'), max_dots);
    at = letter == '"' || letter == '\'' || letter == '#' ? skip_text(text, at) : at + 1;
  }
  return {};
}

}  // namespace

Result<std::vector<TomlEntry>> read_toml(std::string_view text, std::string_view file) {
  if (const auto checked = check_dotted_keys(text, file); !checked) return checked.error();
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
