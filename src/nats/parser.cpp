#include "nats/parser.hpp"

#include <algorithm>
#include <array>

#include "core/text.hpp"

namespace chordd::nats {
namespace {

constexpr std::string_view blanks = " \t\r";
/// A buffer that has held a large message is not kept for small ones.
constexpr std::size_t largest_idle_buffer = 65'536;

Error violation(const char* text) {
  return {ErrorCode::InvalidArgument, text};
}

Error unknown_operation() {
  return violation("Unknown Protocol Operation");
}

bool is_blank(char letter) {
  return letter == ' ' || letter == '\t' || letter == '\r';
}

/// No command has more than four, so a fifth stands for all further ones.
struct Words {
  explicit Words(std::string_view text) {
    for (const auto* next = text.begin(); count < words.size();) {
      const auto* start = std::find_if_not(next, text.end(), is_blank);
      next = std::find_if(start, text.end(), is_blank);
      if (start == next) break;
      words.at(count++) = {start, next};
    }
  }

  std::array<std::string_view, 5> words;
  std::size_t count = 0;
};

/// `upper` is in capitals.
bool is_verb(std::string_view word, std::string_view upper) {
  return std::ranges::equal(
      word, upper, [](char given, char wanted) { return given == wanted || given == wanted - 'A' + 'a'; });
}

Result<Command> without_payload(std::string_view verb, std::string_view arguments) {
  using Verb = Command::Verb;
  if (is_verb(verb, "PING")) return Command{Verb::Ping};
  if (is_verb(verb, "PONG")) return Command{Verb::Pong};
  if (is_verb(verb, "CONNECT")) return Command{.verb = Verb::Connect, .payload = arguments};
  const auto [words, count] = Words(arguments);
  if (is_verb(verb, "SUB") && (count == 2 || count == 3))
    return Command{.verb = Verb::Subscribe,
                   .subject = words[0],
                   .group = count == 3 ? words[1] : "",
                   .sid = words.at(count - 1)};
  if (is_verb(verb, "UNSUB") && (count == 1 || count == 2))
    return Command{.verb = Verb::Unsubscribe, .sid = words[0], .after = parse_unsigned(words[1]).value_or(0)};
  if (verb == "+OK" || is_verb(verb, "INFO")) return Command{};
  return unknown_operation();
}

}  // namespace

void Parser::feed(std::string_view bytes) {
  buffer_.erase(0, std::exchange(start_, 0));
  if (buffer_.capacity() > std::max(largest_idle_buffer, 4 * (buffer_.size() + bytes.size())))
    buffer_.shrink_to_fit();
  buffer_ += bytes;
}

void Parser::consume() {
  start_ = end_;
}

Result<std::optional<Command>> Parser::peek() {
  const std::string_view rest = std::string_view(buffer_).substr(start_);
  const std::size_t line_end = rest.substr(0, longest_line).find('\n');
  if (line_end == std::string_view::npos) {
    if (rest.size() >= longest_line) return violation("maximum control line exceeded");
    return std::optional<Command>();
  }
  const std::string_view line = rest.substr(0, line_end);
  // Some clients put nothing between CONNECT and its JSON.
  const std::string_view verb = line.substr(0, std::min(line.find_first_of(blanks), line.find('{')));
  const std::string_view arguments = line.substr(verb.size());
  if (const bool has_headers = is_verb(verb, "HPUB"); has_headers || is_verb(verb, "PUB"))
    return with_payload({.verb = Command::Verb::Publish, .has_headers = has_headers}, arguments,
                        line_end + 1);
  const Result<Command> command = without_payload(verb, arguments);
  if (!command) return command.error();
  end_ = start_ + line_end + 1;
  return std::optional(*command);
}

Result<std::optional<Command>> Parser::with_payload(Command command, std::string_view arguments,
                                                    std::size_t line_size) {
  const auto [words, count] = Words(arguments);
  const std::size_t sizes = command.has_headers ? 2 : 1;
  if (count != sizes + 1 && count != sizes + 2) return unknown_operation();
  const auto total = parse_unsigned(words.at(count - 1));
  const auto headers = command.has_headers ? parse_unsigned(words.at(count - 2)) : 0;
  if (!total || !headers || *headers > *total) return unknown_operation();
  if (*total > largest_payload_) return violation("Maximum Payload Violation");
  const std::string_view body = std::string_view(buffer_).substr(start_ + line_size);
  if (body.size() < *total + 2) return std::optional<Command>();
  if (body.substr(*total, 2) != "\r\n") return unknown_operation();
  command.subject = words[0];
  if (count == sizes + 2) command.reply_to = words[1];
  command.headers = body.substr(0, *headers);
  command.payload = body.substr(*headers, *total - *headers);
  end_ = start_ + line_size + *total + 2;
  return std::optional(command);
}

}  // namespace chordd::nats
