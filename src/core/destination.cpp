#include "core/destination.hpp"

#include <algorithm>

#include "core/limits.hpp"
#include "core/name.hpp"
#include "core/text.hpp"
#include "core/topic.hpp"

namespace chordd {

Result<void> check_destination(const chord::Destination& to, std::string_view channel) {
  using chord::Scope;
  if (auto checked = check_label("channel", channel); !checked) return checked;
  if (to.scope < Scope::Unicast || to.scope > Scope::Topic) return invalid("unknown scope");
  if (to.unheld < chord::Unheld::Bounce || to.unheld > chord::Unheld::Successor)
    return invalid("unknown policy");
  if (to.scope == Scope::Limit && to.count == 0)
    return invalid("a limited broadcast needs at least one peer");
  if (to.scope == Scope::Key)
    return to.names.size() == 1 ? check_key(to.names[0]) : invalid("a message to a key needs one key");
  if (to.scope == Scope::Topic) return check_topic(to.names.size() == 1 ? std::string_view(to.names[0]) : "");
  if (to.scope != Scope::Unicast && to.scope != Scope::Multicast) return {};
  if (to.names.empty()) return invalid("the message has no recipient");
  if (to.names.size() > limits::recipients) {
    return make_error(ErrorCode::TooLarge, "{} recipients are over the limit of {}", to.names.size(),
                      limits::recipients);
  }
  for (const std::string& name : to.names) {
    if (const auto recipient = Recipient::parse(name); !recipient) return recipient.error();
  }
  return {};
}

Result<void> check_named(const chord::Destination& to, std::string_view channel) {
  if (auto checked = check_destination(to, channel); !checked) return checked;
  const bool by_name =
      (to.scope == chord::Scope::Unicast || to.scope == chord::Scope::Multicast) &&
      std::ranges::none_of(to.names, [](const std::string& each) { return each.starts_with('@'); });
  if (!by_name) return invalid("reliable messages, requests and streams go to names only");
  if (to.names.size() <= limits::stream_recipients) return {};
  return make_error(ErrorCode::TooLarge, "{} recipients are over the limit of {} for reliable channels",
                    to.names.size(), limits::stream_recipients);
}

Result<void> check_queue(std::string_view queue) {
  if (queue.ends_with(dead_letter_suffix)) queue.remove_suffix(dead_letter_suffix.size());
  return check_label("queue", queue);
}

Result<void> check_publishing(const chord::Destination& to, const chord::SendOptions& options) {
  if (options.headers.empty() && options.reply_to.empty()) return {};
  if (to.scope != chord::Scope::Topic)
    return invalid("only a publication has headers or a topic to reply to");
  if (const auto encoded = encode_headers(options.headers); !encoded) return encoded.error();
  return options.reply_to.empty() ? Result<void>() : check_topic(options.reply_to, "topic to reply to");
}

void write_source_key(const chord::Source& source, std::string& key) {
  key = source.channel;
  if (source.kind == chord::Source::Kind::Streams) key += "@@";
  if (is_subscription(source))
    key.append(source.kind == chord::Source::Kind::Pattern ? "@*" : "@=")
        .append(source.name)
        .append(1, ' ')
        .append(source.group);
}

std::string source_key(const chord::Source& source) {
  std::string key;
  write_source_key(source, key);
  return key;
}

Result<void> check_source(const chord::Source& source) {
  Result<void> checked = check_label("channel", source.channel);
  if (checked && source.kind == chord::Source::Kind::Topic) checked = check_topic(source.name);
  if (checked && source.kind == chord::Source::Kind::Pattern) checked = check_pattern(source.name);
  if (!checked || source.group.empty()) return checked;
  return is_subscription(source) ? check_topic(source.group, "group")
                                 : invalid("only topics and patterns have groups");
}

Result<void> check_key(std::string_view key) {
  if (key.empty()) return invalid("the key is empty");
  if (key.size() > limits::key)
    return make_error(ErrorCode::TooLarge, "the key is too large: the limit is {} bytes", limits::key);
  return {};
}

Error too_large(std::size_t limit, std::string_view what) {
  return make_error(ErrorCode::TooLarge,
                    "the {} is too large: the limit is {} ({} bytes; setting limits.message)", what,
                    format_size(limit), limit);
}

}  // namespace chordd
