#pragma once

#include <string>
#include <string_view>

#include "chord/message.hpp"
#include "core/result.hpp"

// How topics, patterns and headers are spelt. All three follow NATS, so that its clients can take part.
namespace chordd {

/// Up to 255 bytes of UTF-8, without spaces and ASCII control characters. `what` names it in the error.
Result<void> check_topic(std::string_view topic, std::string_view what = "topic");
/// A topic whose tokens, which dots part, are not empty, and in which `>` can only come last.
Result<void> check_pattern(std::string_view pattern);
/// Whether any of its tokens is `*` or `>`.
bool has_wildcard(std::string_view pattern);
bool has_empty_token(std::string_view topic);

inline constexpr std::string_view inbox_prefix = "_INBOX.";

/// A topic at which one requester awaits replies.
inline bool is_inbox(std::string_view topic) {
  return topic.starts_with(inbox_prefix);
}

/// The pattern for all topics that differ from it in the last token at most.
inline std::string siblings_of(std::string_view topic) {
  return std::string(topic.substr(0, topic.rfind('.') + 1)) + '*';
}

/// As the block of lines that NATS uses; empty for no headers.
Result<std::string> encode_headers(const chord::Headers& headers);
/// Any bytes will do. A status in the first line becomes the headers Status and Description.
chord::Headers decode_headers(std::string_view block);

}  // namespace chordd
