#include "daemon/command_line.hpp"

#include <CLI/CLI.hpp>
#include <map>

#include "core/setting_table.hpp"
#include "core/settings_toml.hpp"
#include "core/version.hpp"
#include "node/api/socket_path.hpp"
#include "storage/state_directory.hpp"

namespace chordd {
namespace {

constexpr const char* examples = R"(Examples:
  chordd --name alpha
      Found a network. The log says how others join it.
  chordd --name beta --join alpha.example.org --network-key network.key
      Join it. The network decides whether this host becomes a super peer.
  chordd --config chordd.toml --set link.timeout=10s --print-config
      Show every setting in force.

ADDR is a host name, an IPv4 or an IPv6 address, with or without a port.
SIGTERM and SIGINT leave the network in good order; SIGHUP reloads keys, barred peers and the log level.)";

struct Flag {
  const char* name;
  const char* key;
  const char* type;
  const char* help;
};

constexpr std::array flags{
    Flag{"--name", "name", "NAME", "This peer's name; remembered. Default: its fingerprint"},
    Flag{"--listen", "listen", "ADDR", "Default: port 7470 on every address"},
    Flag{"--advertise", "advertise", "ADDR", "The address that others dial, where it cannot be found out"},
    Flag{"--role", "role", "auto|super|edge", "Default: auto; the other two pin the role"},
    Flag{"--network-key", "network_key", "FILE", "The network's key file"},
    Flag{"--invite", "invite", "FILE", "Join with a token from 'chordctl invite'; - for standard input"},
    Flag{"--state-dir", "state_dir", "DIR", "Default: $STATE_DIRECTORY, else ~/.local/state/chordd"},
    Flag{"--socket", "socket", "PATH", "The local API. Default: where chordctl looks"},
    Flag{"--http", "http", "ADDR", "Serve the dashboard, /metrics and /healthz; a bare port is on loopback"},
    Flag{"--nats", "nats", "ADDR", "Serve NATS clients; a bare port is on loopback"},
};

}  // namespace

Result<std::optional<CommandLine>> parse_command_line(int argc, const char* const* argv) {
  CommandLine line;
  std::map<std::string, std::optional<std::string>> values;
  std::map<std::string, std::vector<std::string>> lists;
  CLI::App app("Joins this machine to a messaging network that needs no broker.", "chordd");
  app.footer(examples);
  app.option_defaults()->multi_option_policy(CLI::MultiOptionPolicy::TakeLast)->disable_flag_override();
  app.set_version_flag("--version", "chordd " + std::string(version));
  const auto repeatable = [](CLI::Option* option, const char* type) {
    option->type_name(type)->allow_extra_args(false)->take_all();
  };
  repeatable(
      app.add_option("--join", lists["join"], "A bootstrap peer; repeatable; retried until it answers"),
      "ADDR");
  repeatable(app.add_option("--stun", lists["stun"], "A STUN server; repeatable. Default: the super peers"),
             "ADDR");
  for (const Flag& flag : flags) {
    const auto store = [&value = values[flag.key]](const std::string& text) { value = text; };
    app.add_option_function<std::string>(flag.name, store, flag.help)->type_name(flag.type);
  }
  const auto* open =
      app.add_flag("--open")->description("Use no network key: anybody who can connect may join");
  app.add_option("--config", line.config_file, "A TOML file of settings; flags win over it")
      ->type_name("FILE");
  repeatable(app.add_option("--set", line.assignments, "One setting; repeatable"), "KEY=VALUE");
  const auto* check = app.add_flag("--check-config")->description("Check the settings and exit");
  const auto* print = app.add_flag("--print-config")->description("Print the settings in force and exit");
  std::string describe;
  app.add_option("--describe-settings", describe, "Print a sample file or the reference page, and exit")
      ->check(CLI::IsMember({"sample", "markdown"}))
      ->type_name("WORD");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0) return invalid("{}; see chordd --help", error.what());
    app.exit(error);
    return std::optional<CommandLine>();
  }

  // Either flag for admission replaces the other kind in the file.
  if (*open && !values["network_key"]) values["network_key"] = "";
  if (*open || values["network_key"]) values["open"] = *open ? "true" : "false";
  for (const auto& [key, addresses] : lists) {
    for (const std::string& address : addresses) {
      if (address.empty()) return invalid("--{} needs an address", key);
      values[key] = values[key].value_or("") + address + ",";
    }
  }
  for (const auto& [key, value] : values) {
    if (value) line.assignments.push_back(key + "=" + *value);
  }
  if (*check) line.action = CommandLine::Action::CheckConfig;
  if (*print) line.action = CommandLine::Action::PrintConfig;
  if (describe == "sample") line.action = CommandLine::Action::PrintSample;
  if (describe == "markdown") line.action = CommandLine::Action::PrintReference;
  return std::optional(std::move(line));
}

Result<Settings> load_settings(const CommandLine& command_line) {
  Settings settings;
  if (!command_line.config_file.empty()) {
    const auto text = read_text_file(command_line.config_file, "configuration file", limits::mib);
    if (!text) return text.error();
    if (const auto applied = apply_toml(settings, *text, command_line.config_file); !applied)
      return applied.error();
    // A path in the file is relative to the file.
    for (std::string* path : {&settings.network_key, &settings.invite, &settings.state_dir, &settings.socket,
                              &settings.nats_token_file, &settings.nats_certificate, &settings.nats_key}) {
      if (!path->empty() && *path != "-")
        *path = std::filesystem::path(command_line.config_file).parent_path() / *path;
    }
  }
  for (const std::string& assignment : command_line.assignments) {
    if (const auto applied = apply_assignment(settings, assignment); !applied) return applied.error();
  }
  if (const auto checked = check_settings(settings); !checked) return checked.error();
  if (settings.socket.empty()) settings.socket = socket_to_listen_on();
  if (settings.state_dir.empty()) {
    const auto directory = default_state_directory();
    if (!directory) return directory.error();
    settings.state_dir = *directory;
  }
  return settings;
}

}  // namespace chordd
