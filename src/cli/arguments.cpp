#include "cli/arguments.hpp"

#include "cli/commands.hpp"
#include "cli/options.hpp"

namespace chordd::cli {
namespace {

using chord::Destination;

constexpr const char* examples = R"(Examples:
  chordctl status --wait             wait until the daemon has joined
  chordctl recv                      print the messages that arrive here
  chordctl send alice,bob hello      send to two peers, and wait for their receipts
  chordctl send alice < photo.jpg    send a file as one message
  seq 10 | chordctl broadcast --lines
  chordctl sub alerts                print what is published to a topic
  chordctl kv put colour blue        store a value; kv get colour prints it
  chordctl store export > backup     save all keys and jobs
  chordctl queue work sims -j auto -- ./simulate
  chordctl map sims < parameters.txt > results.txt
  chordctl pipe listen > backup.tar  and elsewhere: chordctl pipe connect NAME < backup.tar
  chordctl expose ssh 22 --allow admin
  ssh -o ProxyCommand='chordctl connect %h ssh' NAME

Exit status: 0 done; 1 the operation failed; 2 wrong usage; 3 no daemon at the socket.)";

void add_inspecting(CLI::App& app, Arguments& arguments) {
  add_command(app, "keygen", run_keygen, "Print a new network key; needs no daemon", arguments);
  add_command(app, "status", run_status, "Show this peer (the default command)", arguments)
      .add_flag("--wait", arguments.wait, "First wait until it is up, has joined and its name resolves");
  add_command(app, "peers", run_peers, "List the links, with their kinds and round-trip times", arguments);
  add_choice(add_command(app, "ring", run_ring, "List the super peers in ring order", arguments), "--format",
             "As a graph", {"gml", "pajek", "dot"}, arguments.format, view::GraphFormat::Gml);
  add_command(app, "resolve", run_resolve, "Show where a name lives", "NAME", arguments);
  add_command(app, "ping", run_ping, "Measure the round trip to a peer", "NAME", arguments);
  CLI::App& trace =
      add_command(app, "trace", run_trace, "Walk the ring to a name or a key, hop by hop", arguments);
  trace.add_option("NAME", arguments.subject)->type_name("");
  add_value(trace, "--key", "KEY", "To the owner of a key",
            [&](const std::string& key) { arguments.key = key; });
  trace.callback([&] {
    if (arguments.subject.empty() == !arguments.key)
      throw CLI::ValidationError("give either NAME or --key KEY");
  });
  add_command(app, "survey", run_survey, "Ask every peer for its role, version and reachability, and time it",
              arguments);
  CLI::App& events =
      add_command(app, "events", run_events, "Print this peer's events as they happen", arguments);
  add_count(events, arguments);
  add_reconnect(events, arguments);
}

void add_send(CLI::App& app, Arguments& arguments) {
  CLI::App& send =
      add_command(app, "send", run_send, "Send to peers by name, or to the owner of a key", arguments);
  const auto* names =
      send.add_option("NAME", arguments.subject, "Recipients, separated by commas")->type_name("");
  add_text(send, arguments);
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
  send.add_flag("--reliable", arguments.reliable, "Exactly once, in order, and unreadable on the way")
      ->excludes(key)
      ->excludes(id);
  send.callback([&, names, key, id] {
    if (*key || *id) {
      if (arguments.text) throw CLI::ValidationError("too many arguments; put the text in quotes");
      if (*names) arguments.text = arguments.subject;
      return;
    }
    if (!*names) throw CLI::ValidationError("send needs a recipient: NAME, or --key KEY");
    arguments.to = parse_recipients(arguments.subject);
  });
}

void add_broadcast(CLI::App& app, Arguments& arguments) {
  CLI::App& broadcast =
      add_command(app, "broadcast", run_send, "Send to every other peer, or to those of a scope", arguments);
  add_text(broadcast, arguments);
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

CLI::Option* add_headers(CLI::App& command, Arguments& arguments) {
  const auto take = [&](const Words& texts) {
    for (const std::string& text : texts) {
      const std::size_t equals = text.find('=');
      if (equals == std::string::npos) throw CLI::ValidationError("--header", "write it as NAME=VALUE");
      arguments.headers.emplace_back(text.substr(0, equals), text.substr(equals + 1));
    }
  };
  return command.add_option_function<Words>("--header", take, "Repeatable")
      ->type_name("NAME=VALUE")
      ->allow_extra_args(false)
      ->take_all();
}

/// The topic is given by that option or argument.
void add_subscription(CLI::App& command, const char* topic_name, Arguments& arguments) {
  CLI::Option* topic = add_value(command, topic_name, topic_name[0] == '-' ? "TOPIC" : "",
                                 "The topic to listen to", [&](const std::string& text) {
                                   arguments.subject = text;
                                   arguments.subscribes = true;
                                 });
  add_value(command, "--pattern", "PATTERN",
            "Instead: all topics that match; * is one token, and > all the rest",
            [&](const std::string& text) {
              arguments.subject = text;
              arguments.subscribes = arguments.is_pattern = true;
            })
      ->excludes(topic);
  add_value(command, "--group", "NAME", "One member of the group gets each publication",
            [&](const std::string& text) {
              if (text.empty()) throw CLI::ValidationError("--group", "the name is empty");
              arguments.group = text;
            });
}

void add_requests(CLI::App& app, Arguments& arguments) {
  CLI::App& request =
      add_command(app, "request", run_request, "Send a request, and print the reply", arguments);
  const auto* name = request.add_option("NAME", arguments.subject)->type_name("");
  add_text(request, arguments);
  auto* topic =
      add_value(request, "--topic", "TOPIC", "Instead of NAME: its subscribers, and the first reply counts",
                [&](const std::string& text) { arguments.asked_topic = text; });
  add_headers(request, arguments)->needs(topic);
  request.callback([&, name] {
    if (!arguments.asked_topic && !*name)
      throw CLI::ValidationError("request needs a NAME, or --topic TOPIC");
    if (!arguments.asked_topic) return;
    if (arguments.text) throw CLI::ValidationError("too many arguments; put the text in quotes");
    if (*name) arguments.text = arguments.subject;
    arguments.subject = *arguments.asked_topic;
  });
  CLI::App& reply =
      add_command(app, "reply", run_reply, "Answer each request with the output of a command", arguments);
  add_subscription(reply, "--topic", arguments);
  add_program(reply, arguments);
  reply.callback([&] {
    if (!arguments.subscribes && !arguments.group.empty())
      throw CLI::ValidationError("--group needs --topic or --pattern");
  });
}

void add_receiving(CLI::App& app, Arguments& arguments) {
  CLI::App& recv =
      add_command(app, "recv", run_recv, "Print the messages that arrive, one a line", arguments);
  CLI::App& pub =
      add_command(app, "pub", run_send, "Send to every subscriber of a topic", "TOPIC", arguments);
  add_text(pub, arguments);
  add_payload_flags(pub, arguments);
  add_headers(pub, arguments);
  pub.add_option("--reply-to", arguments.reply_to, "Where to reply; it then fails if nobody subscribes")
      ->type_name("TOPIC");
  pub.callback([&] { arguments.to = Destination::topic(arguments.subject); });
  CLI::App& sub = add_command(app, "sub", run_recv, "Print what is published to a topic", arguments);
  add_subscription(sub, "TOPIC", arguments);
  sub.callback([&] {
    if (!arguments.subscribes) throw CLI::ValidationError("sub needs a TOPIC, or --pattern");
  });
  for (CLI::App* command : {&recv, &sub}) {
    add_count(*command, arguments);
    add_reconnect(*command, arguments);
    command->add_flag("--raw", arguments.raw, "Print the exact bytes, with no line break after them");
  }
}

void add_channels(CLI::App& app, Arguments& arguments) {
  add_requests(app, arguments);
  CLI::App& pipe =
      *app.add_subcommand("pipe", "A stream of bytes on standard input and output")->require_subcommand(1);
  add_reconnect(
      add_command(pipe, "listen", run_pipe_listen, "Take the first stream that is offered", arguments),
      arguments);
  add_command(pipe, "connect", run_pipe_connect, "Open a stream to names, separated by commas", "NAME",
              arguments)
      .callback([&] {
        arguments.to = parse_recipients(arguments.subject);
        arguments.reliable = true;
      });
  add_command(app, "trust", run_trust, "Accept the key in NAME@FINGERPRINT, or forget the one of NAME",
              "NAME", arguments);
}

void add_keys(CLI::App& app, Arguments& arguments) {
  CLI::App& kv = *app.add_subcommand("kv", "Keys of the store: put, get, del, ls")->require_subcommand(1);
  CLI::App& put = add_command(kv, "put", run_put, "Store a value", "KEY", arguments);
  add_text(put, arguments);
  add_value(put, "--ttl", "DURATION", "After which the key is gone",
            [&](const std::string& text) { arguments.ttl = parse_duration("--ttl", text); });
  add_strict(put, arguments);
  CLI::App& get = add_command(kv, "get", run_get, "Print a value's exact bytes", "KEY", arguments);
  add_value(get, "--default", "TEXT", "Print this if the key is known to be absent",
            [&](const std::string& text) { arguments.fallback = text; });
  add_read_flags(get, arguments);
  add_strict(add_command(kv, "del", run_del, "Delete a key", "KEY", arguments), arguments);
  CLI::App& ls = add_command(kv, "ls", run_ls, "List the keys in order, one a line", arguments);
  ls.add_option("PREFIX", arguments.subject, "Only those that begin with this")->type_name("");
  add_read_flags(ls, arguments);
}

void add_store(CLI::App& app, Arguments& arguments) {
  CLI::App& store = *app.add_subcommand("store", "All keys and jobs: status, forget, export, import")
                         ->require_subcommand(1);
  add_command(store, "status", run_store_status, "Show what is held, by whom, and which hosts are awaited",
              arguments);
  add_command(store, "forget", run_forget, "Declare a host lost for good, with whatever only it had", "NAME",
              arguments);
  add_stale(add_command(store, "export", run_export, "Write a backup to standard output", arguments),
            arguments);
  add_command(store, "import", run_import, "Store the backup that is on standard input", arguments);
}

void add_membership(CLI::App& app, Arguments& arguments) {
  add_command(app, "join", run_join, "Join a network through a peer", "ADDR", arguments);
  add_command(app, "leave", run_leave, "Leave the network; the daemon keeps running", arguments);
  add_command(app, "rename", run_rename, "Take another name", "NAME", arguments);
}

// CLI11 takes a word in square brackets for a list, and has no switch against that. So such a word gets a
// NUL at its end, which no real argument can have, and each option takes that off again.

/// In reverse, as CLI11 wants them.
Words shielded_words(int argc, const char* const* argv) {
  Words words;
  for (int i = argc - 1; i > 0; --i) {
    std::string& word = words.emplace_back(argv[i]);
    if (word.starts_with('[') && word.ends_with(']')) word += '\0';
  }
  return words;
}

void unshield_options(CLI::App& app) {
  for (CLI::Option* option : app.get_options()) {
    option->transform([](std::string word) {
      if (word.ends_with('\0')) word.pop_back();
      return word;
    });
  }
  for (CLI::App* command : app.get_subcommands({})) unshield_options(*command);
}

std::string command_of(const CLI::App& app) {
  const CLI::App& command = *app.get_subcommands()[0];
  return command.get_name() + (command.get_subcommands().empty() ? "" : " " + command_of(command));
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
  add_value(app, "--timeout", "DURATION", "Default: 10s; 1m for send --reliable; none for listening",
            [&](const std::string& text) { arguments.time_limit = parse_duration("--timeout", text); });
  app.add_option("--channel", arguments.channel, "Keeps apart the messages of programs that share a daemon")
      ->type_name("NAME");
  app.footer("For --socket, --json, --timeout and --channel, see chordctl --help.");
  add_inspecting(app, arguments);
  add_send(app, arguments);
  add_broadcast(app, arguments);
  add_receiving(app, arguments);
  add_channels(app, arguments);
  add_port_commands(app, arguments);
  add_keys(app, arguments);
  add_queue_commands(app, arguments);
  add_store(app, arguments);
  add_membership(app, arguments);
  add_member_commands(app, arguments);
  app.footer(examples);
  unshield_options(app);
  try {
    app.parse(shielded_words(argc, argv));
    if (arguments.lines && arguments.text)
      throw CLI::ValidationError("--lines reads standard input; give no TEXT");
    if (app.count("--channel") > 0 && (app.got_subcommand("kv") || app.got_subcommand("queue") ||
                                       app.got_subcommand("map") || app.got_subcommand("store")))
      throw CLI::ValidationError("keys and queues have no --channel; keep them apart by their names");
    if (arguments.json && arguments.run == run_export)
      throw CLI::ValidationError("a backup has one format, and no --json");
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
      std::erase(problem, '\0');
    }
    const bool has_extras = dynamic_cast<const CLI::ExtrasError*>(&error) != nullptr;
    if ((arguments.text || app.got_subcommand("send")) && has_extras)
      problem += "; put the text in quotes, and -- before one that begins with a dash";
    const std::string command = no_command ? "" : command_of(app) + " ";
    if (has_extras && (command == "map " || command == "store import "))
      problem += "; it reads standard input, as from < FILE";
    if (has_extras && command == "store export ") problem += "; it writes to standard output, as with > FILE";
    return chord::Error{chord::ErrorCode::InvalidArgument, problem + "; see chordctl " + command + "--help"};
  }
  if (app.get_subcommands().empty()) arguments.run = run_status;
  if (app.got_subcommand("status")) arguments.awaits_daemon = arguments.wait;
  return std::optional(std::move(arguments));
}

}  // namespace chordd::cli
