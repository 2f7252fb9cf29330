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

std::string write_toml(const Settings& settings, std::string_view before_values) {
  std::string text;
  std::string_view current_table;
  for (const Setting& setting : setting_table()) {
    const auto parts = split(setting.key, ".");
    if (parts.size() > 1 && parts.front() != current_table) {
      current_table = parts.front();
      text += fmt::format("[{}]\n", current_table);
    }
    text += fmt::format("# {}\n# Takes {}.\n{}{} = {}\n\n", setting.help, setting.range, before_values,
                        parts.back(), toml_value(setting, settings));
  }
  text.pop_back();
  return text;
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

std::string to_toml(const Settings& settings) {
  return write_toml(settings, "");
}

std::string sample_configuration() {
  return "# For chordd --config FILE. Every setting is shown with its default; remove the # to change one.\n"
         "# Flags win over this file, and a relative path in it starts from its directory.\n\n" +
         write_toml({}, "#");
}

std::string settings_reference() {
  std::string text = R"(# Settings

A setting comes from its default, then the `--config` file, then `--set KEY=VALUE`, then its flag; the last
wins. `config/chordd.toml` is a sample file, in which `link.idle` may also be written as `idle` under `[link]`.
The file may be UTF-8, or UTF-16 with a byte-order mark, with any line ends, and a relative path in it starts from its directory.
Durations need a unit (`us`, `ms`, `s`, `m`, `h`, `d`). Empty text unsets a setting. SIGHUP reloads `log_level`, `barred` and the
network keys; the others take a restart. Peers of one network need not agree on any setting, though
roles settle only if they agree on those of `spsa`.

`chordd --describe-settings markdown` writes this page.

| Key | Default | Takes | Meaning |
|---|---|---|---|
)";
  for (const Setting& setting : setting_table()) {
    const std::string value = setting.get({});
    text += fmt::format("| `{}` | {} | {} | {} |\n", setting.key, value.empty() ? "unset" : "`" + value + "`",
                        setting.range, setting.help);
  }
  return text;
}

}  // namespace chordd
