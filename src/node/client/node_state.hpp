#pragma once

#include <cstddef>
#include <memory>

#include "chord/node.hpp"
#include "node/client/client.hpp"

namespace chord {

/// An embedded peer is spoken to just like a daemon, over a socket pair, so that the two cannot differ.
struct Node::State {
  using Worker = std::function<bool(const Job&)>;
  using Dial = std::function<Result<chordd::Descriptor>()>;

  State(Dial make_connection, chordd::Descriptor socket)
      : dial(std::move(make_connection)), client(std::move(socket)) {}

  static Result<Node> connect(Dial dial, Timeout timeout);
  Result<void> take_next(const std::string& queue);
  /// Fails if the daemon would ignore it.
  Result<api::Request> request_with(Consistency consistency) const;

  /// Makes another connection to the peer. It owns an embedded one, of which a program that only connects
  /// links nothing.
  Dial dial;
  std::mutex work_mutex;
  /// Each has one take under way; one that is null ends with it.
  std::map<std::string, std::shared_ptr<const Worker>> workers;
  chordd::Client client;
  std::size_t max_message_bytes = 0;
  std::uint32_t api_version = 0;
};

}  // namespace chord
