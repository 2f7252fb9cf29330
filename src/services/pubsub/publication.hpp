#pragma once

#include <functional>

#include "core/payload.hpp"
#include "services/pubsub/interest.hpp"

namespace chordd {

/// Messages that have all but their payloads in common. It owns nothing.
struct Publication {
  std::string_view channel;
  std::string_view topic;
  /// A well-formed Bundle.
  std::string_view bundle;
  std::string_view headers{};
  std::string_view reply_to{};
  /// The rest is filled in on the way.
  std::string_view from{};
  wire::Publication::ReplyRoute reply_route = wire::Publication::NONE;
  /// How often a peer without a member of the group has passed it on.
  std::uint32_t detours = 0;
  /// The peer that listens at `reply_to`, if that is not the publisher's.
  std::string_view requester{};
};

/// Appends it to the payload of an Envelope, which gives the channel and, unless it has made a detour, the
/// sender.
void append_publication(std::string& out, const Publication& publication);
/// `common` has the channel and the sender. False if the payload is malformed, and then nothing is visited.
bool for_each_publication(std::string_view payload, const Publication& common,
                          const std::function<void(const Publication&)>& visit);
/// Visits it once for each of its messages.
void for_each_message(const Publication& publication, const std::function<void(const Publication&)>& visit);

}  // namespace chordd
