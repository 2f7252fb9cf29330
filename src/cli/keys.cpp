// The commands for the keys of the store.

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/output.hpp"
#include "cli/stored.hpp"

namespace chordd::cli {

int run_put(chord::Node& node, const Arguments& arguments) {
  const auto value = read_payload(arguments, node.max_message_bytes());
  if (!value) return report(value.error());
  return conclude(
      node.put(arguments.subject, *value, {arguments.ttl, arguments.timeout(), arguments.consistency}),
      arguments, Json::object());
}

int run_get(chord::Node& node, const Arguments& arguments) {
  const auto value = node.get(arguments.subject, arguments.timeout(), arguments.consistency);
  const bool absent = !value && value.error().code == chord::ErrorCode::NotFound;
  const bool falls_back = absent && !value.provisional() && arguments.fallback;
  if (!value && !falls_back) return report_absence(value.error(), value.provisional());
  const std::string& text = value ? *value : *arguments.fallback;
  Json object{{"provisional", value.provisional()}};
  if (arguments.fallback) object["default"] = falls_back;
  if (arguments.json) {
    print_json(std::move(object), text);
  } else {
    print_bytes(text);
  }
  if (value.provisional()) warn_provisional(maybe_outdated);
  return 0;
}

int run_ls(chord::Node& node, const Arguments& arguments) {
  const auto keys = node.keys(arguments.subject, arguments.timeout(), arguments.consistency);
  if (!keys) return report(keys.error());
  for (const std::string& key : *keys) {
    if (arguments.json) {
      print_json({{"provisional", keys.provisional()}}, key, "key");
    } else {
      print(chord::printable(key) + "\n");
    }
  }
  if (keys.provisional()) warn_provisional(maybe_outdated);
  return 0;
}

int run_del(chord::Node& node, const Arguments& arguments) {
  return conclude(node.erase(arguments.subject, arguments.timeout(), arguments.consistency), arguments,
                  Json::object());
}

}  // namespace chordd::cli
