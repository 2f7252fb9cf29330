// The commands that say who this peer is, and whom it trusts and joins.

#include "cli/commands.hpp"
#include "cli/output.hpp"

namespace chordd::cli {

int run_keygen(const Arguments& arguments) {
  const auto key = chord::make_network_key();
  if (!key) return report(key.error());
  if (arguments.json) {
    print_json({{"key", *key}});
  } else {
    print(*key + "\n");
  }
  return 0;
}

int run_trust(chord::Node& node, const Arguments& arguments) {
  return status_of(node.trust(arguments.subject, arguments.timeout()));
}

int run_join(chord::Node& node, const Arguments& arguments) {
  return status_of(node.join(arguments.subject, arguments.timeout()));
}

int run_leave(chord::Node& node, const Arguments& arguments) {
  return status_of(node.leave(arguments.timeout()));
}

int run_rename(chord::Node& node, const Arguments& arguments) {
  return status_of(node.rename(arguments.subject, arguments.timeout()));
}

}  // namespace chordd::cli
