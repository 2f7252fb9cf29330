#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

#include "chord/node.hpp"
#include "view/topology.hpp"

namespace chordd::cli {

struct Arguments {
  /// Prints its result or its errors, and returns the exit status.
  using Command = int (*)(chord::Node&, const Arguments&);

  /// One of the two is set; the second for a command that needs no Node.
  Command run = nullptr;
  int (*run_alone)(const Arguments&) = nullptr;
  /// The daemon need not be up yet.
  bool awaits_daemon = false;
  /// It may also restart.
  bool reconnect = false;

  std::string socket;
  bool json = false;
  /// Set only if given, because `recv` and `events` otherwise wait for ever.
  std::optional<std::chrono::milliseconds> time_limit;
  std::string channel = chord::default_channel;

  /// The name, address, topic, key or queue that the command is about.
  std::string subject;
  std::optional<std::string> key;
  bool wait = false;
  std::optional<view::GraphFormat> format;

  chord::Destination to = chord::Destination::all();
  std::optional<std::string> text;
  bool lines = false;
  bool no_wait = false;
  std::optional<std::uint64_t> count;
  bool raw = false;
  /// `subject` is a topic to listen to.
  bool subscribes = false;
  bool is_pattern = false;
  std::string group;
  /// `request` goes to the topic `subject`.
  std::optional<std::string> asked_topic;
  chord::Headers headers;
  std::string reply_to;
  bool reliable = false;

  std::chrono::milliseconds ttl{};
  chord::Consistency consistency = chord::Consistency::Usual;
  /// What `kv get` prints for a key that is known to be absent.
  std::optional<std::string> fallback;
  unsigned tries = 0;
  bool all = false;
  std::string results;
  std::vector<std::string> program;
  std::chrono::milliseconds delay{};
  int priority = 0;
  unsigned slots = 1;
  /// Zero: none.
  std::chrono::milliseconds job_timeout{};
  std::optional<double> max_load;
  std::string batch;
  bool unordered = false;

  std::string service;
  /// What `expose` dials, or `forward` listens on.
  std::string address;
  /// Empty for --allow-all.
  std::vector<std::string> allowed;

  bool force = false;
  std::chrono::milliseconds expires = std::chrono::hours(24);

  chord::Source source() const {
    if (!subscribes) return channel;
    return (is_pattern ? chord::Source::pattern(subject, channel) : chord::Source::topic(subject, channel))
        .in_group(group);
  }

  chord::SendOptions send_options() const { return {channel, timeout(), reliable, headers, reply_to}; }

  std::chrono::milliseconds timeout() const {
    // What is reliable is to outlast a frozen super peer or two.
    return time_limit.value_or(reliable ? std::chrono::minutes(1) : chord::default_timeout);
  }
};

/// Empty if it only asked for the help or the version, which have then been printed.
chord::Result<std::optional<Arguments>> parse_arguments(int argc, const char* const* argv);

}  // namespace chordd::cli
