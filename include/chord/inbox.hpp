#pragma once

#include <chrono>
#include <memory>

#include "chord/message.hpp"
#include "chord/result.hpp"

namespace chord {

/// Messages from one Source, for a program that would rather wait for them than be called. Node::inbox makes
/// it.
///
/// It listens for as long as it lives. What is not received counts against it alone, as for a slow listener.
/// Any thread may receive; the calls take turns. It may outlive its Node.
class Inbox {
 public:
  Inbox(Inbox&&) noexcept;
  Inbox& operator=(Inbox&&) noexcept;
  ~Inbox();

  /// The next message. With a wait of zero it does not block. Fails with TimedOut if there is none in time,
  /// and with NoDaemon once the peer has gone.
  Result<Message> receive(std::chrono::milliseconds wait = forever);

 private:
  friend class Node;
  struct State;

  explicit Inbox(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace chord
