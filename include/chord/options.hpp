#pragma once

#include <functional>
#include <map>
#include <string>
#include <string_view>
#include <vector>

namespace chord {

enum class LogLevel { Debug, Info, Warning, Error };

/// How to run a peer inside this process. An empty field keeps its default; docs/settings.md has them all.
struct Options {
  /// Default: the name in the state directory, or else the key's fingerprint.
  std::string name{};
  /// Bootstrap addresses. Without any, and without remembered peers, the peer founds a network.
  std::vector<std::string> join{};
  /// The path of the network key file. Either this or `open` is needed.
  std::string network_key{};
  bool open = false;
  /// Default: any free port, on every address.
  std::string listen{};
  /// Default: none. The peer then has a new identity at each start and remembers nothing.
  std::string state_dir{};
  /// Any other setting, as `chordd --set` takes it: `{{"role", "edge"}}`.
  std::map<std::string, std::string> settings{};
  /// Called on the peer's own thread, so it must not block or call the Node. Default: nothing is logged.
  std::function<void(LogLevel, std::string_view)> log{};
};

}  // namespace chord
