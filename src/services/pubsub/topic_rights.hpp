#pragma once

#include "core/topic.hpp"
#include "overlay/roster.hpp"

namespace chordd {

/// A member that may read a topic may answer requests, so it may write to inboxes; and one that may write to
/// a topic may ask, so it may read inboxes. Only the two ends know whether that was a reply.
inline Result<void> check_topic_right(const Roster& roster, PeerId peer, Access access,
                                      std::string_view channel, std::string_view subject,
                                      bool pattern = false) {
  if (!roster.is_limited(peer)) return {};
  if (is_inbox(subject) && roster.has_any_topic(peer, access == Access::Read ? Access::Write : Access::Read))
    return {};
  return roster.check_right(peer, right_to_topic(access, channel, subject, pattern));
}

/// Or a responder would publish for it where it may not.
inline Result<void> check_reply_topic(const Roster& roster, PeerId peer, std::string_view channel,
                                      std::string_view reply_to) {
  if (!roster.is_limited(peer) || reply_to.empty() || is_inbox(reply_to)) return {};
  return roster.check_right(peer, right_to_topic(Access::Write, channel, reply_to));
}

}  // namespace chordd
