#include "services/pubsub/interest.hpp"

#include "core/name.hpp"
#include "core/topic.hpp"

namespace chordd {
namespace {

std::uint32_t fnv_1a(std::uint32_t hash, std::string_view text) {
  for (const char byte : text) hash = (hash ^ static_cast<std::uint8_t>(byte)) * 16'777'619U;
  return hash;
}

std::uint32_t hash_of_channel(std::string_view channel) {
  return fnv_1a(fnv_1a(2'166'136'261U, channel), " ");
}

Bucket folded_to_bucket(std::uint32_t hash) {
  return (hash ^ hash >> 16U) % hashed_buckets;
}

/// FNV-1a of the channel, a space and the text, folded. Every release must compute the same.
Bucket hashed(std::string_view channel, std::string_view text) {
  return folded_to_bucket(fnv_1a(hash_of_channel(channel), text));
}

/// The first token, and the first two; the whole if it has no more.
std::pair<std::string_view, std::string_view> leading_tokens(std::string_view topic) {
  const std::size_t first = topic.find('.');
  return {topic.substr(0, first),
          first == std::string_view::npos ? topic : topic.substr(0, topic.find('.', first + 1))};
}

}  // namespace

std::optional<Interest> decode_interest(const wire::Interest& message) {
  const bool sound =
      check_label("channel", message.channel()) &&
      (message.pattern() ? check_pattern(message.subject()) : check_topic(message.subject())) &&
      (message.group().empty() || check_topic(message.group()));
  if (!sound) return std::nullopt;
  return Interest{message.channel(), message.subject(), message.pattern(), message.group()};
}

void encode_interest(const Interest& interest, std::uint32_t members, wire::Interest& message) {
  message.set_channel(interest.channel);
  message.set_subject(interest.subject);
  message.set_pattern(interest.pattern);
  message.set_group(interest.group);
  message.set_members(members);
}

Bucket bucket_of(const Interest& interest) {
  if (!interest.pattern) return hashed(interest.channel, interest.subject);
  const auto [one, two] = leading_tokens(interest.subject);
  if (has_wildcard(one)) return wildcard_bucket;
  return hashed(interest.channel, has_wildcard(two) ? one : two);
}

std::array<Bucket, 4> buckets_of(std::string_view channel, std::string_view topic) {
  const auto [one, two] = leading_tokens(topic);
  const std::uint32_t of_one = fnv_1a(hash_of_channel(channel), one);
  const std::uint32_t of_two = fnv_1a(of_one, two.substr(one.size()));
  return {wildcard_bucket, folded_to_bucket(of_one), folded_to_bucket(of_two),
          folded_to_bucket(fnv_1a(of_two, topic.substr(two.size())))};
}

std::string subject_of(Bucket bucket) {
  return "bucket " + std::to_string(bucket);
}

}  // namespace chordd
