#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>

#include "proto/topics.pb.h"

namespace chordd {

namespace wire = chord::wire;

/// What a subscription asks for. A pattern has a wildcard; one without is a topic.
struct Interest {
  std::string channel;
  std::string subject;
  bool pattern = false;
  std::string group{};

  auto operator<=>(const Interest&) const = default;
};

/// Empty if it is malformed.
std::optional<Interest> decode_interest(const wire::Interest& message);
void encode_interest(const Interest& interest, std::uint32_t members, wire::Interest& message);

/// Subscribers and publishers meet in a fixed number of buckets, so that no topic costs a look-up of its own.
/// A topic's bucket is given by its hash, and a pattern's by that of its first one or two literal tokens.
using Bucket = std::uint32_t;

inline constexpr Bucket hashed_buckets = 256;
/// Of the patterns that begin with a wildcard.
inline constexpr Bucket wildcard_bucket = hashed_buckets;
/// The super peers that have a link to a peer of release 0.1 subscribe here.
inline constexpr Bucket first_release_bucket = hashed_buckets + 1;
inline constexpr Bucket bucket_count = hashed_buckets + 2;

Bucket bucket_of(const Interest& interest);
/// All in which an interest in the topic can lie, from the broadest on. They may repeat.
std::array<Bucket, 4> buckets_of(std::string_view channel, std::string_view topic);
/// Its subject in the directory.
std::string subject_of(Bucket bucket);

}  // namespace chordd
