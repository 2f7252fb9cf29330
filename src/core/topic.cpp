#include "core/topic.hpp"

#include <algorithm>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "core/unicode.hpp"

namespace chordd {
namespace {

constexpr std::string_view headers_version = "NATS/1.0";

std::optional<std::string_view> flaw_of_topic(std::string_view text) {
  if (text.empty()) return "it is empty";
  if (text.size() > limits::topic) return "it is longer than 255 bytes";
  if (std::ranges::all_of(text, [](char letter) { return letter > ' ' && letter <= '~'; }))
    return std::nullopt;
  while (!text.empty()) {
    const auto point = take_code_point(text);
    if (!point) return "it is not UTF-8";
    if (*point == ' ') return "it contains white space";
    if (*point < ' ' || *point == 0x7f) return "it contains a control character";
  }
  return std::nullopt;
}

bool has_token(std::string_view topic, std::string_view token) {
  for (std::size_t start = 0; start <= topic.size();) {
    const std::size_t end = std::min(topic.find('.', start), topic.size());
    if (topic.substr(start, end - start) == token) return true;
    start = end + 1;
  }
  return false;
}

}  // namespace

Result<void> check_topic(std::string_view topic, std::string_view what) {
  if (const auto flaw = flaw_of_topic(topic))
    return invalid("{} is not a valid {}: {}", quote(topic), what, *flaw);
  return {};
}

Result<void> check_pattern(std::string_view pattern) {
  if (auto checked = check_topic(pattern, "pattern"); !checked) return checked;
  if (has_empty_token(pattern))
    return invalid("{} is not a valid pattern: a dot must stand between two tokens", quote(pattern));
  if (pattern.starts_with(">.") || pattern.find(".>.") != std::string_view::npos)
    return invalid("{} is not a valid pattern: '>' can only come last", quote(pattern));
  return {};
}

bool has_wildcard(std::string_view pattern) {
  return has_token(pattern, "*") || has_token(pattern, ">");
}

bool has_empty_token(std::string_view topic) {
  return has_token(topic, "");
}

Result<std::string> encode_headers(const chord::Headers& headers) {
  if (headers.empty()) return std::string();
  std::string block = std::string(headers_version) + "\r\n";
  for (const auto& [name, value] : headers) {
    const auto fits_name = [](char letter) { return letter > ' ' && letter < 0x7f && letter != ':'; };
    if (name.empty() || !std::ranges::all_of(name, fits_name))
      return invalid("{} is not a valid name of a header: use ASCII, without spaces and colons", quote(name));
    if (value.find_first_of("\r\n") != std::string::npos)
      return invalid("the value of the header {} contains a line break", quote(name));
    block.append(name).append(": ").append(value).append("\r\n");
  }
  if (block.size() > limits::headers)
    return make_error(ErrorCode::TooLarge, "the headers are too large: the limit is {} bytes",
                      limits::headers);
  return block + "\r\n";
}

chord::Headers decode_headers(std::string_view block) {
  chord::Headers headers;
  for (const std::string_view line : split(block.substr(0, limits::headers), "\r\n")) {
    if (line.data() == block.data() && line.starts_with(headers_version)) {
      const std::string_view status = trim(line.substr(headers_version.size()));
      const std::size_t gap = std::min(status.find(' '), status.size());
      if (gap > 0) headers.emplace_back("Status", status.substr(0, gap));
      if (gap < status.size()) headers.emplace_back("Description", trim(status.substr(gap)));
    } else if (const std::size_t colon = line.find(':'); colon != std::string_view::npos) {
      headers.emplace_back(trim(line.substr(0, colon)), trim(line.substr(colon + 1)));
    }
  }
  return headers;
}

}  // namespace chordd
