#include "cli/arguments.hpp"

#include <CLI/CLI.hpp>
#include <charconv>
#include <cmath>
#include <map>

namespace chordd::cli {
namespace {

using chord::Destination;
using Words = std::vector<std::string>;

constexpr const char* examples = R"(Examples:
  chordctl status --wait             wait until the daemon has joined
  chordctl recv                      print the messages that arrive here
  chordctl send alice,bob hello      send to two peers, and wait for their receipts
  chordctl send alice < photo.jpg    send a file as one message
  seq 10 | chordctl broadcast --lines

Exit status: 0 done; 1 the operation failed; 2 wrong usage; 3 no daemon at the socket.)";

std::chrono::milliseconds parse_timeout(const std::string& text) {
  const std::map<std::string, double> units{{"ms", 1}, {"s", 1e3}, {"m", 6e4}, {"min", 6e4}, {"h", 3.6e6}};
  double number = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), number);
  const auto unit = units.find(end);
  if (error != std::errc() || unit == units.end() || !(number > 0) || number * unit->second > 1e12) {
    throw CLI::ValidationError("--timeout",
                               "'" + text + "' is not a duration above 0, like 500ms, 10s or 5m");
  }
  return std::chrono::milliseconds(std::llround(std::ceil(number * unit->second)));
}

std::uint64_t parse_number(const char* option, const std::string& text, int base, const char* what) {
  std::uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), value, base);
  if (error != std::errc() || *end != '\0' || (base == 10 && value == 0)) {
    throw CLI::ValidationError(option, "'" + text + "' is not " + what);
  }
  return value;
}

std::uint64_t parse_ring_id(const char* option, const std::string& text) {
  return parse_number(option, text, 16, "a ring ID of up to 16 hex digits");
}

std::uint64_t parse_count(const char* option, const std::string& text) {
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

void add_count(CLI::App& command, Arguments& arguments) {
  add_value(command, "--count", "N", "Stop after so many",
            [&](const std::string& text) { arguments.count = parse_count("--count", text); });
}

void add_payload_flags(CLI::App& command, Arguments& arguments) {
  command.add_flag("--lines", arguments.lines, "Each line of standard input is one message");
  command.add_flag("--no-wait", arguments.no_wait, "Return once the daemon has the message");
}

void add_inspecting(CLI::App& app, Arguments& arguments) {
  app.add_subcommand("keygen", "Print a new network key; needs no daemon");
  app.add_subcommand("status", "Show this peer (the default command)")
      ->add_flag("--wait", arguments.wait, "First wait until it is up, has joined and its name resolves");
  app.add_subcommand("peers", "List the links, with their kinds and round-trip times");
  add_choice(*app.add_subcommand("ring", "List the super peers in ring order"), "--format", "As a graph",
             {"gml", "pajek", "dot"}, arguments.format, view::GraphFormat::Gml);
  app.add_subcommand("resolve", "Show where a name lives")
      ->add_option("NAME", arguments.subject)
      ->type_name("")
      ->required();
  app.add_subcommand("ping", "Measure the round trip to a peer")
      ->add_option("NAME", arguments.subject)
      ->type_name("")
      ->required();
  CLI::App& trace = *app.add_subcommand("trace", "Walk the ring to a name or a key, hop by hop");
  trace.add_option("NAME", arguments.subject)->type_name("");
  add_value(trace, "--key", "KEY", "To the owner of a key",
            [&](const std::string& key) { arguments.key = key; });
  trace.callback([&] {
    if (arguments.subject.empty() == !arguments.key)
      throw CLI::ValidationError("give either NAME or --key KEY");
  });
  add_count(*app.add_subcommand("events", "Print this peer's events as they happen"), arguments);
}

void add_send(CLI::App& app, Arguments& arguments) {
  CLI::App& send = *app.add_subcommand("send", "Send to peers by name, or to the owner of a key");
  const auto* names =
      send.add_option("NAME", arguments.subject, "Recipients, separated by commas")->type_name("");
  add_value(send, "TEXT", "", "Default: standard input",
            [&](const std::string& text) { arguments.text = text; });
  auto* key = add_value(send, "--key", "KEY", "Instead of NAME: the super peer that owns the key",
                        [&](const std::string& text) { arguments.to = Destination::key(text); });
  auto* id = add_value(
      send, "--ring-id", "ID", "Instead of NAME: the super peer at this ID", [&](const std::string& text) {
        arguments.to = Destination::ring_id(parse_ring_id("--ring-id", text), chord::Unheld::Bounce);
      });
  id->excludes(key);
  add_choice(send, "--unheld", "If no super peer has that ID. Default: bounce",
             {"bounce", "drop", "predecessor", "successor"}, arguments.to.unheld, chord::Unheld::Bounce)
      ->needs(id);
  add_payload_flags(send, arguments);
  send.callback([&, names, key, id] {
    if (*key || *id) {
      if (arguments.text) throw CLI::ValidationError("too many arguments; put the text in quotes");
      if (*names) arguments.text = arguments.subject;
      return;
    }
    if (!*names) throw CLI::ValidationError("send needs a recipient: NAME, or --key KEY");
    if (arguments.subject.ends_with(','))
      throw CLI::ValidationError("the recipients end in a comma; write them without spaces");
    Words recipients = CLI::detail::split(arguments.subject, ',');
    for (std::string& recipient : recipients) CLI::detail::trim(recipient);
    arguments.to = recipients.size() == 1 ? Destination(recipients[0]) : Destination::multicast(recipients);
  });
}

void add_broadcast(CLI::App& app, Arguments& arguments) {
  CLI::App& broadcast = *app.add_subcommand("broadcast", "Send to every other peer, or to those of a scope");
  add_value(broadcast, "TEXT", "", "Default: standard input",
            [&](const std::string& text) { arguments.text = text; });
  const auto take_limit = [&](const std::string& text) {
    const std::uint64_t limit = std::min<std::uint64_t>(parse_count("--limit", text), UINT32_MAX);
    arguments.to = Destination::limit(static_cast<std::uint32_t>(limit));
  };
  const auto take_range = [&](const std::string& text) {
    const std::size_t dots = text.find("..");
    if (dots == std::string::npos) throw CLI::ValidationError("--range", "write it as FROM..TO, in hex");
    arguments.to = Destination::range(parse_ring_id("--range", text.substr(0, dots)),
                                      parse_ring_id("--range", text.substr(dots + 2)));
  };
  const std::array scopes{
      broadcast.add_flag_callback(
          "--local", [&] { arguments.to = Destination::local(); },
          "This peer's super peer and its edge peers"),
      broadcast.add_flag_callback(
          "--supers", [&] { arguments.to = Destination::supers(); }, "The super peers"),
      add_value(broadcast, "--limit", "N", "So many peers, the local ones first", take_limit),
      add_value(broadcast, "--range", "FROM..TO",
                "The super peers in a range of ring IDs, with their edge peers", take_range)};
  for (std::size_t i = 0; i < scopes.size(); ++i) {
    for (std::size_t j = 0; j < i; ++j) scopes.at(i)->excludes(scopes.at(j));
  }
  add_payload_flags(broadcast, arguments);
}

void add_others(CLI::App& app, Arguments& arguments) {
  CLI::App& recv = *app.add_subcommand("recv", "Print the messages that arrive, one a line");
  add_count(recv, arguments);
  recv.add_flag("--raw", arguments.raw, "Print the exact bytes, with no line break after them");
  app.add_subcommand("join", "Join a network through a peer")
      ->add_option("ADDR", arguments.subject)
      ->type_name("")
      ->required();
  app.add_subcommand("leave", "Leave the network; the daemon keeps running");
  app.add_subcommand("rename", "Take another name")
      ->add_option("NAME", arguments.subject)
      ->type_name("")
      ->required();
}

}  // namespace

chord::Result<std::optional<Arguments>> parse_arguments(int argc, const char* const* argv) {
  Arguments arguments;
  CLI::App app("Talks to the chordd on this machine.", "chordctl");
  app.fallthrough()->require_subcommand(0, 1);
  app.option_defaults()->multi_option_policy(CLI::MultiOptionPolicy::TakeLast)->disable_flag_override();
  app.set_version_flag("--version", "chordctl " + std::string(chord::version()));
  app.add_option("--socket", arguments.socket, "The daemon's socket; also $CHORD_SOCKET")->type_name("PATH");
  app.add_flag("--json", arguments.json, "Print one JSON object a line");
  add_value(app, "--timeout", "DURATION", "Default: 10s; recv and events have none",
            [&](const std::string& text) { arguments.time_limit = parse_timeout(text); });
  app.add_option("--channel", arguments.channel, "Keeps apart the programs that share a daemon")
      ->type_name("NAME");
  app.footer("--socket, --json, --timeout and --channel work with every command; see chordctl --help.");
  add_inspecting(app, arguments);
  add_send(app, arguments);
  add_broadcast(app, arguments);
  add_others(app, arguments);
  app.footer(examples);
  try {
    app.parse(argc, argv);
    if (arguments.lines && arguments.text)
      throw CLI::ValidationError("--lines reads standard input; give no TEXT");
    if (arguments.json && (arguments.raw || arguments.format)) {
      throw CLI::ValidationError("--json goes with neither --raw nor --format");
    }
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() == 0) {
      app.exit(error);
      return std::optional<Arguments>();
    }
    const bool no_command = app.get_subcommands().empty();
    std::string problem = error.what();
    if (no_command && !app.remaining().empty() && !app.remaining()[0].starts_with('-')) {
      problem = "unknown command '" + app.remaining()[0] + "'";
    }
    if (arguments.text && error.get_name() == "ExtrasError") problem += "; put the text in quotes";
    const std::string command = no_command ? "" : app.get_subcommands()[0]->get_name() + " ";
    return chord::Error{chord::ErrorCode::InvalidArgument, problem + "; see chordctl " + command + "--help"};
  }
  if (!app.get_subcommands().empty()) arguments.command = app.get_subcommands()[0]->get_name();
  return std::optional(std::move(arguments));
}

}  // namespace chordd::cli
