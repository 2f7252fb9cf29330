// Whatever a NATS client sends, it means the same however it is cut into reads.

#include "core/topic.hpp"
#include "fuzz/targets.hpp"
#include "nats/handshake.hpp"
#include "nats/parser.hpp"

namespace chordd::fuzz {
namespace {

constexpr std::size_t largest_nats_payload = 100;

std::string describe_command(const nats::Command& command) {
  require(command.verb == nats::Command::Verb::Connect ||
          command.headers.size() + command.payload.size() <= largest_nats_payload);
  if (command.verb == nats::Command::Verb::Connect) static_cast<void>(nats::parse_connect(command.payload));
  if (check_pattern(command.subject))
    require(check_topic(command.subject) && !has_empty_token(command.subject));
  const chord::Headers headers = decode_headers(command.headers);
  if (const auto encoded = encode_headers(headers)) require(decode_headers(*encoded) == headers);
  return fmt::format("{} {} {} {} {} {} {} {}\n", static_cast<int>(command.verb), command.subject,
                     command.reply_to, command.group, command.sid, command.after, command.headers,
                     command.payload);
}

std::string read_in_steps(std::string_view input, std::size_t step) {
  nats::Parser parser(largest_nats_payload);
  std::string account;
  for (std::size_t start = 0; start < input.size(); start += step) {
    parser.feed(input.substr(start, step));
    auto command = parser.peek();
    for (; command && *command; command = parser.peek()) {
      account += describe_command(**command);
      parser.consume();
    }
    if (!command) return account + command.error().message;
  }
  return account;
}

}  // namespace

void nats_commands(std::string_view input) {
  const std::string whole = read_in_steps(input, input.size());
  require(read_in_steps(input, 1) == whole && read_in_steps(input, 7) == whole);
}

}  // namespace chordd::fuzz
