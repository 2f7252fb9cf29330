#include "services/pubsub/publication.hpp"

#include "core/name.hpp"
#include "core/topic.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

bool is_sound(const wire::Publication& head) {
  return check_topic(head.topic()) && (head.reply_to().empty() || check_topic(head.reply_to())) &&
         (head.from().empty() || check_label("name", head.from())) &&
         (head.requester().empty() || check_label("name", head.requester()));
}

/// Most heads have only a topic. That is field 1, so such a head is spelt like a Bundle of the topic, and
/// needs no generated class, which would cost more than all else that is done for a small message.
std::optional<std::string_view> sole_topic_in(std::string_view head) {
  std::optional<std::string_view> topic;
  return for_each_in_bundle(head, [&](std::string_view each) { topic = each; }) ? topic : std::nullopt;
}

}  // namespace

void append_publication(std::string& out, const Publication& publication) {
  constexpr std::size_t one_byte_size = 127;
  if (publication.headers.empty() && publication.reply_to.empty() && publication.detours == 0 &&
      publication.topic.size() <= one_byte_size) {
    begin_in_bundle(out, 2 + publication.topic.size());
    append_to_bundle(out, publication.topic);
    return append_to_bundle(out, publication.bundle);
  }
  wire::Publication head;
  head.set_topic(publication.topic.data(), publication.topic.size());
  if (!publication.headers.empty()) head.set_headers(publication.headers.data(), publication.headers.size());
  if (!publication.reply_to.empty())
    head.set_reply_to(publication.reply_to.data(), publication.reply_to.size());
  head.set_reply_route(publication.reply_route);
  if (publication.detours > 0) head.set_from(publication.from.data(), publication.from.size());
  head.set_detours(publication.detours);
  if (!publication.requester.empty())
    head.set_requester(publication.requester.data(), publication.requester.size());
  append_to_bundle(out, head.SerializeAsString());
  append_to_bundle(out, publication.bundle);
}

bool for_each_publication(std::string_view payload, const Publication& common,
                          const std::function<void(const Publication&)>& visit) {
  wire::Publication head;
  bool sound = true;
  const auto check = [&](std::string_view bytes, std::string_view bundle) {
    const auto topic = sole_topic_in(bytes);
    sound = sound &&
            (topic ? static_cast<bool>(check_topic(*topic)) : parse(head, bytes) && is_sound(head)) &&
            largest_in_bundle(bundle);
  };
  if (!for_each_pair_in_bundle(payload, check) || !sound) return false;
  return for_each_pair_in_bundle(payload, [&](std::string_view bytes, std::string_view bundle) {
    if (const auto topic = sole_topic_in(bytes))
      return visit({.channel = common.channel, .topic = *topic, .bundle = bundle, .from = common.from});
    parse(head, bytes);
    visit({common.channel, head.topic(), bundle, head.headers(), head.reply_to(),
           head.from().empty() ? common.from : head.from(), head.reply_route(), head.detours(),
           head.requester()});
  });
}

void for_each_message(const Publication& publication, const std::function<void(const Publication&)>& visit) {
  Publication single = publication;
  const char* start = publication.bundle.data();
  for_each_in_bundle(publication.bundle, [&](std::string_view message) {
    const char* end = message.data() + message.size();
    single.bundle = {std::exchange(start, end), end};
    visit(single);
  });
}

}  // namespace chordd
