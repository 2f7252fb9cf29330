#include "core/rights.hpp"

#include <algorithm>
#include <array>

#include "core/destination.hpp"
#include "core/name.hpp"
#include "core/text.hpp"
#include "core/topic.hpp"

namespace chordd {
namespace {

constexpr std::size_t largest_rights = 1024;
constexpr std::array<std::string_view, 2> access_words{"read:", "write:"};
constexpr std::array<std::string_view, 4> kind_words{"topic:", "queue:", "key:", "peer:"};

/// Removes whichever of the words the text begins with.
template <class Enum, std::size_t count>
bool take_word(std::string_view& text, const std::array<std::string_view, count>& words, Enum& found) {
  const auto word =
      std::ranges::find_if(words, [&](std::string_view each) { return text.starts_with(each); });
  if (word == words.end()) return false;
  found = static_cast<Enum>(word - words.begin());
  text.remove_prefix(word->size());
  return true;
}

Result<void> check_object(const Right& right) {
  // These would be valid names, but are meant as something else, and a grant cannot be corrected.
  for (const std::string_view word : access_words) {
    if (right.object.find(fmt::format(",{}", word)) != std::string::npos)
      return invalid("give each right by itself");
  }
  const bool is_one_name = right.kind == Right::Kind::Queue || right.kind == Right::Kind::Peer;
  if ((is_one_name ? right.object : right.channel).find('*') != std::string::npos)
    return invalid("queues, peers and channels are named one by one, without wildcards");
  if (right.kind == Right::Kind::Queue) return check_queue(right.object);
  if (right.kind == Right::Kind::Peer) return check_label("name", right.object);
  if (right.kind == Right::Kind::Topic) {
    const auto channel = check_label("channel", right.channel);
    return channel ? check_pattern(right.object) : channel;
  }
  if (escape(right.object) != right.object) return invalid("a prefix in a right must be printable text");
  if (right.object.ends_with('*')) return invalid("a prefix needs no * at its end");
  return {};
}

bool pattern_covers(std::string_view pattern, const Right& needed) {
  if (has_empty_token(needed.object)) return false;
  const std::vector<std::string_view> given = split(pattern, ".");
  const std::vector<std::string_view> wanted = split(needed.object, ".");
  for (std::size_t i = 0; i < std::min(given.size(), wanted.size()); ++i) {
    if (given[i] == ">") return true;
    if (needed.pattern && wanted[i] == ">") return false;
    if (given[i] != "*" && given[i] != wanted[i]) return false;
  }
  return given.size() == wanted.size();
}

}  // namespace

Result<Right> Right::parse(std::string_view text) {
  Right right;
  std::string_view rest = text;
  if (!take_word(rest, access_words, right.access) || !take_word(rest, kind_words, right.kind))
    return invalid(
        "{} is no right; give read: or write:, and then topic:PATTERN, queue:NAME, key:PREFIX or peer:NAME",
        quote(text));
  right.pattern = right.kind == Kind::Topic;
  if (const std::size_t at = rest.rfind('@'); right.pattern && at != std::string_view::npos) {
    right.channel = rest.substr(at + 1);
    rest = rest.substr(0, at);
  }
  right.object = rest;
  if (const auto checked = check_object(right); !checked)
    return invalid("{} is no right: {}", quote(text), checked.error().message);
  return right;
}

std::string Right::text() const {
  const bool names_channel =
      kind == Kind::Topic && (channel != chord::default_channel || object.find('@') != std::string::npos);
  return fmt::format("{}{}{}{}", access_words.at(static_cast<std::size_t>(access)),
                     kind_words.at(static_cast<std::size_t>(kind)), object,
                     names_channel ? "@" + channel : "");
}

bool Right::covers(const Right& needed) const {
  if (access != needed.access || kind != needed.kind) return false;
  if (kind == Kind::Topic) return channel == needed.channel && pattern_covers(object, needed);
  if (kind == Kind::Key) return needed.object.starts_with(object);
  return kind == Kind::Peer ? lower_ascii(object) == lower_ascii(needed.object) : object == needed.object;
}

Right right_to_topic(Access access, std::string_view channel, std::string_view subject, bool pattern) {
  return {access, Right::Kind::Topic, std::string(subject), std::string(channel), pattern};
}

Result<std::string> spell_rights(const std::vector<std::string>& rights) {
  std::string lines;
  for (const std::string& each : rights) {
    const auto right = Right::parse(each);
    if (!right) return right.error();
    lines += (lines.empty() ? "" : "\n") + right->text();
  }
  if (lines.size() <= largest_rights) return lines;
  return invalid("a member's rights may take up to {} bytes; use patterns and prefixes", largest_rights);
}

Result<std::vector<Right>> read_rights(std::string_view lines) {
  std::vector<Right> rights;
  for (const std::string_view line : split(lines, "\n")) {
    auto right = Right::parse(line);
    if (!right) return right.error();
    rights.push_back(std::move(*right));
  }
  return rights;
}

}  // namespace chordd
