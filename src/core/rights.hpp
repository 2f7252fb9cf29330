#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "chord/message.hpp"
#include "core/result.hpp"

namespace chordd {

enum class Access { Read, Write };

/// One thing that a member may be allowed, or that a request needs. It is spelt as in `read:queue:sims`.
struct Right {
  enum class Kind { Topic, Queue, Key, Peer };

  static Result<Right> parse(std::string_view text);
  std::string text() const;
  /// Whether having this right gives that one.
  bool covers(const Right& needed) const;

  Access access = Access::Read;
  Kind kind = Kind::Topic;
  /// A topic or pattern, a queue's name, a key or prefix, or a peer's name.
  std::string object;
  /// These two are for topics.
  std::string channel = chord::default_channel;
  bool pattern = false;
};

Right right_to_topic(Access access, std::string_view channel, std::string_view subject, bool pattern = false);

/// A grant holds its rights as one text, with a line for each. That of a full member is empty.
Result<std::string> spell_rights(const std::vector<std::string>& rights);
Result<std::vector<Right>> read_rights(std::string_view lines);

}  // namespace chordd
