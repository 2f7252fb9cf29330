#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/result.hpp"

namespace chordd::nats {

/// What a client has said. Its texts are valid until the parser is fed again.
struct Command {
  enum class Verb { Connect, Publish, Subscribe, Unsubscribe, Ping, Pong, Ignored };

  Verb verb = Verb::Ignored;
  std::string_view subject{};
  std::string_view reply_to{};
  std::string_view group{};
  std::string_view sid{};
  /// It is an HPUB, even if its headers are empty.
  bool has_headers = false;
  std::string_view headers{};
  /// For CONNECT, its JSON.
  std::string_view payload{};
  /// For UNSUB: after so many messages in all. Zero: at once.
  std::uint64_t after = 0;

  bool operator==(const Command&) const = default;
};

/// Reads the client's side of the NATS protocol. It does no I/O.
class Parser {
 public:
  static constexpr std::size_t longest_line = 4096;

  /// For headers and payload together.
  explicit Parser(std::size_t largest_payload) : largest_payload_(largest_payload) {}

  void set_largest_payload(std::size_t bytes) { largest_payload_ = bytes; }
  void feed(std::string_view bytes);
  /// The next command, again and again until it is consumed; none if it has not wholly come. After an error,
  /// whose message is NATS's own, the connection is of no more use.
  Result<std::optional<Command>> peek();
  void consume();

 private:
  Result<std::optional<Command>> with_payload(Command command, std::string_view arguments,
                                              std::size_t line_size);

  std::size_t largest_payload_;
  std::string buffer_;
  /// Where the next command begins, and where it ends if it has been peeked at.
  std::size_t start_ = 0;
  std::size_t end_ = 0;
};

}  // namespace chordd::nats
