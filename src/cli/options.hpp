#pragma once

#include <CLI/CLI.hpp>
#include <charconv>
#include <cmath>
#include <map>

#include "cli/arguments.hpp"

// What the commands' definitions share. Bad values throw CLI::ValidationError.
namespace chordd::cli {

using Words = std::vector<std::string>;

inline std::chrono::milliseconds parse_duration(const char* option, const std::string& text) {
  const std::map<std::string, double> units{{"ms", 1},    {"s", 1e3},   {"m", 6e4},
                                            {"min", 6e4}, {"h", 3.6e6}, {"d", 8.64e7}};
  double number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  const auto unit = units.find(end);
  if (error != std::errc() || unit == units.end() || !(number > 0) || number * unit->second > 1e12) {
    throw CLI::ValidationError(option,
                               "'" + text + "' is not a duration above 0, like 500ms, 10s, 5m, 2h or 7d");
  }
  return std::chrono::milliseconds(std::llround(std::ceil(number * unit->second)));
}

inline std::uint64_t parse_number(const char* option, const std::string& text, int base, const char* what) {
  std::uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
  if (error != std::errc() || *end != '\0' || (base == 10 && value == 0)) {
    throw CLI::ValidationError(option, "'" + text + "' is not " + what);
  }
  return value;
}

inline std::uint64_t parse_ring_id(const char* option, const std::string& text) {
  return parse_number(option, text, 16, "a ring ID of up to 16 hex digits");
}

inline std::uint64_t parse_count(const char* option, const std::string& text) {
  return parse_number(option, text, 10, "a whole number above 0");
}

template <class Take>
CLI::Option* add_value(CLI::App& app, const char* name, const char* type, const char* help,
                       const Take& take) {
  return app.add_option_function<std::string>(name, take, help)->type_name(type);
}

template <class T>
CLI::Option* add_choice(CLI::App& app, const char* name, const char* help, const Words& words, T& target,
                        auto first) {
  const auto take = [&target, words](const std::string& word) {
    target = static_cast<decltype(first)>(std::ranges::find(words, word) - words.begin());
  };
  return add_value(app, name, "WORD", help, take)->check(CLI::IsMember(words));
}

inline void add_count(CLI::App& command, Arguments& arguments) {
  add_value(command, "--count", "N", "Stop after so many",
            [&](const std::string& text) { arguments.count = parse_count("--count", text); });
}

inline void add_payload_flags(CLI::App& command, Arguments& arguments) {
  command.add_flag("--lines", arguments.lines, "Each line of standard input is one message");
  command.add_flag("--no-wait", arguments.no_wait, "Return once the daemon has the message");
}

inline CLI::App& add_command(CLI::App& parent, const char* name, Arguments::Command run, const char* help,
                             Arguments& arguments) {
  CLI::App& command = *parent.add_subcommand(name, help);
  command.preparse_callback([&arguments, run](std::size_t) { arguments.run = run; });
  return command;
}

/// For one that needs no Node.
inline CLI::App& add_command(CLI::App& parent, const char* name, int (*run)(const Arguments&),
                             const char* help, Arguments& arguments) {
  CLI::App& command = *parent.add_subcommand(name, help);
  command.preparse_callback([&arguments, run](std::size_t) { arguments.run_alone = run; });
  return command;
}

/// With a first argument that it requires.
inline CLI::App& add_command(CLI::App& parent, const char* name, Arguments::Command run, const char* help,
                             const char* subject, Arguments& arguments) {
  CLI::App& command = add_command(parent, name, run, help, arguments);
  command.add_option(subject, arguments.subject)->type_name("")->required();
  return command;
}

inline void add_text(CLI::App& command, Arguments& arguments) {
  add_value(command, "TEXT", "", "Default: standard input",
            [&](const std::string& text) { arguments.text = text; });
}

inline void add_reconnect(CLI::App& command, Arguments& arguments) {
  command.add_flag("--reconnect", arguments.reconnect, "Wait for the daemon, and outlast its restarts");
}

inline CLI::Option* add_strict(CLI::App& command, Arguments& arguments) {
  return command.add_flag_callback(
      "--strict", [&] { arguments.consistency = chord::Consistency::Strict; },
      "Fail rather than be provisional");
}

inline CLI::Option* add_stale(CLI::App& command, Arguments& arguments) {
  return command.add_flag_callback(
      "--stale", [&] { arguments.consistency = chord::Consistency::Stale; },
      "Take whatever copy is at hand, even without the majority of replicas");
}

inline void add_read_flags(CLI::App& command, Arguments& arguments) {
  CLI::Option* strict = add_strict(command, arguments);
  add_stale(command, arguments)->excludes(strict);
}

inline void add_program(CLI::App& command, Arguments& arguments) {
  add_count(command, arguments);
  add_reconnect(command, arguments);
  add_value(command, "--job-timeout", "DURATION", "End a command that runs for longer, which fails it",
            [&](const std::string& text) { arguments.job_timeout = parse_duration("--job-timeout", text); });
  command.add_option("COMMAND", arguments.program, "With its arguments, after --")
      ->type_name("")
      ->required()
      ->take_all();
}

/// `queue` and `map`.
void add_queue_commands(CLI::App& app, Arguments& arguments);

/// `members`, `invite` and `revoke`.
void add_member_commands(CLI::App& app, Arguments& arguments);
/// `expose`, `forward` and `connect`.
void add_port_commands(CLI::App& app, Arguments& arguments);

inline chord::Destination parse_recipients(const std::string& text) {
  if (text.ends_with(','))
    throw CLI::ValidationError("the recipients end in a comma; write them without spaces");
  Words recipients = CLI::detail::split(text, ',');
  for (std::string& recipient : recipients) CLI::detail::trim(recipient);
  return recipients.size() == 1 ? chord::Destination(recipients[0])
                                : chord::Destination::multicast(recipients);
}

}  // namespace chordd::cli
