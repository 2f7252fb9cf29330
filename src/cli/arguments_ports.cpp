#include "cli/commands.hpp"
#include "cli/options.hpp"

namespace chordd::cli {
namespace {

/// It makes connections to the daemon of its own.
CLI::App& add_port_command(CLI::App& app, const char* name, int (*run)(const Arguments&), const char* help,
                           Arguments& arguments) {
  CLI::App& command = add_command(app, name, run, help, arguments);
  command.footer("For --socket and --timeout, see chordctl --help.");

  command.final_callback([&app, &arguments, name] {
    if (arguments.json || app.count("--channel") > 0)
      throw CLI::ValidationError(std::string(name) + " takes neither --json nor --channel");
  });
  return command;
}

void add_required(CLI::App& command, const char* name, std::string& value, const char* help) {
  command.add_option(name, value, help)->type_name("")->required();
}

void add_expose(CLI::App& app, Arguments& arguments) {
  CLI::App& expose =
      add_port_command(app, "expose", run_expose, "Offer a port of this host to some peers", arguments);
  add_required(expose, "SERVICE", arguments.service, "What callers ask for, such as ssh");
  add_required(expose, "ADDR", arguments.address, "[HOST:]PORT, or the path of a Unix socket");
  const auto take = [&](const Words& lists) {
    for (const std::string& list : lists) {
      // No name at all would stand for every member.
      if (CLI::detail::trim_copy(list).empty()) throw CLI::ValidationError("--allow", "it names nobody");
      if (list == "*") throw CLI::ValidationError("--allow", "for every member, use --allow-all");
      const Words names = parse_recipients(list).names;
      arguments.allowed.insert(arguments.allowed.end(), names.begin(), names.end());
    }
  };
  auto& who = *expose.add_option_group("Who may connect")->require_option(1);
  who.add_option_function<Words>("--allow", take, "These peers, each as NAME or NAME@FINGERPRINT")
      ->type_name("NAME,...")
      ->allow_extra_args(false)
      ->take_all();
  who.add_flag("--allow-all")->description("Every member of the network");
  add_reconnect(expose, arguments);
}

}  // namespace

void add_port_commands(CLI::App& app, Arguments& arguments) {
  add_expose(app, arguments);
  CLI::App& forward = add_port_command(app, "forward", run_forward,
                                       "Carry the connections to a port here to a peer's service", arguments);
  add_required(forward, "PORT", arguments.address, "[HOST:]PORT to listen on; by default on loopback");
  CLI::App& connect = add_port_command(app, "connect", run_connect,
                                       "Connect standard input and output to a peer's service", arguments);
  for (CLI::App* command : {&forward, &connect}) {
    add_required(*command, "NAME", arguments.subject, "The peer that exposes it");
    add_required(*command, "SERVICE", arguments.service, "As given to expose");
  }
}

}  // namespace chordd::cli
