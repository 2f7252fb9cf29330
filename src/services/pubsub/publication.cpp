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

}  // namespace

void append_publication(std::string& out, const Publication& publication) {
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
  std::vector<std::string_view> parts;
  if (!for_each_in_bundle(payload, [&](std::string_view part) { parts.push_back(part); }) ||
      parts.size() % 2 != 0)
    return false;
  wire::Publication head;
  for (std::size_t i = 0; i < parts.size(); i += 2) {
    if (!parse(head, parts[i]) || !is_sound(head) || !largest_in_bundle(parts[i + 1])) return false;
  }
  for (std::size_t i = 0; i < parts.size(); i += 2) {
    if (parts.size() > 2) parse(head, parts[i]);
    visit({common.channel, head.topic(), parts[i + 1], head.headers(), head.reply_to(),
           head.from().empty() ? common.from : head.from(), head.reply_route(), head.detours(),
           head.requester()});
  }
  return true;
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
