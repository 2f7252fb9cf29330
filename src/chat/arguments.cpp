#include "chat/arguments.hpp"

#include <fmt/core.h>

#include <CLI/CLI.hpp>

namespace chordd::chat {
namespace {

constexpr const char* examples = R"(Examples:
  chord-chat --name alice --join alpha.example.org --network-key network.key
      Chat as a peer of its own.
  chord-chat
      Chat through this host's daemon, under its name.

A line goes to everyone. /msg NAME TEXT is private; /who, /nick NAME, /join ADDR, /help, /quit.)";

chord::Error wrong_usage(const std::string& text) {
  return {chord::ErrorCode::InvalidArgument, text + "; see chord-chat --help"};
}

/// Empty without a home. Names that differ only in ASCII case are one, and none may lead out of the folder.
std::string state_directory_of(const std::string& name) {
  const auto variable = [](const char* key) {
    return std::string(std::getenv(key) != nullptr ? std::getenv(key) : "");
  };
  std::string path = variable("XDG_STATE_HOME");
  if (path.empty() && variable("HOME").empty()) return {};
  path = (path.empty() ? variable("HOME") + "/.local/state" : path) + "/chord-chat/";
  for (const char letter : name) {
    const bool special = letter == '/' || letter == '.' || letter == '%';
    path += special ? fmt::format("%{:x}", letter)
                    : std::string(
                          1, letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter);
  }
  return path;
}

}  // namespace

chord::Result<std::optional<chord::Node>> open_node(int argc, const char* const* argv) {
  chord::Options options{.settings = {{"role", "edge"}}};
  std::string socket;
  CLI::App app("Chats with the other peers of a chordd network.", "chord-chat");
  app.footer(examples);
  app.set_version_flag("--version", "chord-chat " + std::string(chord::version()));
  auto* name = app.add_option("--name", options.name, "Be a peer of this name")->type_name("NAME");
  app.add_option("--join", options.join, "A bootstrap peer; repeatable; remembered")
      ->type_name("ADDR")
      ->needs(name);
  app.add_option("--network-key", options.network_key, "The network's key file; remembered")
      ->type_name("FILE")
      ->needs(name);
  app.add_flag("--open", options.open, "The network has no key")->needs(name);
  app.add_option("--listen", options.listen, "Default: any free port")->type_name("ADDR")->needs(name);
  app.add_option("--state-dir", options.state_dir, "Default: ~/.local/state/chord-chat/NAME")
      ->type_name("DIR")
      ->needs(name);
  app.add_option("--socket", socket, "Use the daemon at this socket; also $CHORD_SOCKET")
      ->type_name("PATH")
      ->excludes(name);
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0) return wrong_usage(error.what());
    app.exit(error);
    return std::optional<chord::Node>();
  }
  if (*name && options.name.empty()) return wrong_usage("the name is empty");
  if (options.state_dir.empty()) options.state_dir = state_directory_of(options.name);
  std::error_code unreadable;
  if (*name && options.network_key.empty() && !options.open &&
      !std::filesystem::exists(options.state_dir, unreadable))
    return wrong_usage("this name is new here, so it needs --join and --network-key");
  auto node = *name ? chord::Node::start(options) : chord::Node::connect(socket);
  if (!node) return node.error();
  return std::optional(std::move(*node));
}

}  // namespace chordd::chat
