#include "core/settings_toml.hpp"

#include "core/text.hpp"
#include "core/toml_entries.hpp"

namespace chordd {
namespace {

std::string toml_string(std::string_view text) {
  std::string quoted = "\"";
  for (const char letter : text) {
    if (letter == '"' || letter == '\\') quoted += '\\';
    const auto byte = static_cast<unsigned char>(letter);
    quoted += byte < 0x20 || byte == 0x7f ? fmt::format("\\u{:04x}", byte) : std::string(1, letter);
  }
  return quoted + '"';
}

}  // namespace

Result<void> apply_toml(Settings& settings, std::string_view text, std::string_view file) {
  const auto entries = read_toml(text, file);
  if (!entries) return entries.error();
  for (const TomlEntry& entry : *entries) {
    if (entry.item) return entry.error(file, "the configuration has no [[lists]]; write [table] instead");
    const auto applied = apply_setting(settings, entry.key, entry.value);
    if (!applied) return entry.error(file, applied.error().message);
  }
  return {};
}

std::string toml_value(const Setting& setting, const Settings& settings) {
  std::string value = setting.get(settings);
  if (setting.form == Setting::Form::Bare) return value;
  if (setting.form == Setting::Form::Text) return toml_string(value);
  std::string items;
  for (const std::string_view item : split(value, ",")) {
    if (!item.empty()) items += (items.empty() ? "" : ", ") + toml_string(item);
  }
  return "[" + items + "]";
}

std::string to_toml(const Settings& settings) {
  std::string text;
  std::string_view current_table;
  for (const Setting& setting : setting_table()) {
    const auto parts = split(setting.key, ".");
    if (parts.size() > 1 && parts.front() != current_table) {
      current_table = parts.front();
      text += fmt::format("[{}]\n", current_table);
    }
    text += fmt::format("# {}\n{} = {}\n\n", setting.help, parts.back(), toml_value(setting, settings));
  }
  text.pop_back();
  return text;
}

}  // namespace chordd
