#pragma once

#include <cstddef>
#include <memory>

#include "chord/node.hpp"
#include "node/client.hpp"

namespace chord {

/// An embedded peer is spoken to just like a daemon, over a socket pair, so that the two cannot differ.
struct Node::State {
  State(std::shared_ptr<void> peer, chordd::Descriptor socket)
      : embedded(std::move(peer)), client(std::move(socket)) {}

  static Result<Node> greet(std::unique_ptr<State> state, Timeout timeout);

  /// Of hidden type, so that a program which only connects links none of the peer.
  std::shared_ptr<void> embedded;
  chordd::Client client;
  std::size_t max_message_bytes = 0;
};

}  // namespace chord
