#pragma once

#include <chrono>
#include <functional>
#include <string>
#include <vector>

#include "chord/result.hpp"

// Carries TCP connections over the streams of the local API. This is all of the layer that others may use.
namespace chordd::ports {

struct Options {
  /// The daemon's; empty for the usual one.
  std::string socket;
  std::chrono::milliseconds timeout{};
  /// Each is called from any thread. `ready` is given the address that is listened on, if there is one.
  std::function<void(const std::string& line)> log;
  std::function<void(const std::string& address)> ready;
};

struct Exposure {
  std::string service;
  /// PORT, HOST:PORT, or the path of a Unix socket, which has a slash in it.
  std::string address;
  /// Empty for every member.
  std::vector<std::string> allowed;
  /// Whether to wait for the daemon, and outlast its restarts.
  bool reconnect = false;
};

struct RemoteService {
  std::string peer;
  std::string service;
};

/// These two return only if they fail. Connections may then still be under way, until the process ends.
chord::Error expose(const Exposure& exposure, const Options& options);
chord::Error forward(const std::string& address, const RemoteService& to, const Options& options);
/// One connection, on standard input and output.
chord::Result<void> connect(const RemoteService& to, const Options& options);

}  // namespace chordd::ports
