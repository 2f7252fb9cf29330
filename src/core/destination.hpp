#pragma once

#include <string_view>

#include "chord/message.hpp"
#include "core/result.hpp"

namespace chordd {

constexpr bool is_broadcast(chord::Scope scope) {
  return scope >= chord::Scope::All && scope <= chord::Scope::Range;
}

Result<void> check_destination(const chord::Destination& to, std::string_view channel);
/// One text for all that a program can listen to. A channel has no '@' and a topic no space, so no two
/// sources share one. That of a channel's messages is the channel itself.
std::string source_key(const chord::Source& source);
/// The same into a string that has its room already.
void write_source_key(const chord::Source& source, std::string& key);

inline bool is_subscription(const chord::Source& source) {
  return source.kind == chord::Source::Kind::Topic || source.kind == chord::Source::Kind::Pattern;
}

inline constexpr std::string_view dead_letter_suffix = ".dead";

/// For what travels over reliable channels.
Result<void> check_named(const chord::Destination& to, std::string_view channel);
/// A name like a channel's, which may be followed by the suffix of its dead-letter queue.
Result<void> check_queue(std::string_view queue);
/// Those of its options that only a publication has.
Result<void> check_publishing(const chord::Destination& to, const chord::SendOptions& options);
Result<void> check_source(const chord::Source& source);
Result<void> check_key(std::string_view key);
Error too_large(std::size_t limit, std::string_view what = "message");

}  // namespace chordd
