#include "node/server/delivery_gatherer.hpp"

#include "services/messaging/bundle.hpp"

namespace chordd {

bool DeliveryGatherer::takes(const Publication& publication) const {
  return program_.has_memory() && publication.headers.empty() && publication.reply_to.empty() &&
         publication.bundle.size() < 4 * limits::kib;
}

Acceptance DeliveryGatherer::add(const Publication& publication, std::string_view pattern,
                                 std::string_view group) {
  chord::api::Delivery& delivery = *response_.mutable_delivery();
  if (pairs_.size() > limits::bundle || delivery.from() != publication.from ||
      delivery.channel() != publication.channel || delivery.pattern() != pattern || delivery.group() != group)
    flush();
  if (pairs_.empty()) {
    standing_ = program_.standing();
    if (standing_ == Acceptance::Overloaded) return standing_;
    delivery.set_scope(chord::api::TOPIC);
    delivery.set_many_topics(true);
    delivery.mutable_from()->assign(publication.from);
    delivery.mutable_channel()->assign(publication.channel);
    delivery.mutable_pattern()->assign(pattern);
    delivery.mutable_group()->assign(group);
    timer_.soon();
  }
  append_to_bundle(pairs_, publication.topic);
  append_to_bundle(pairs_, publication.bundle);
  return standing_;
}

void DeliveryGatherer::flush() {
  if (pairs_.empty()) return;
  timer_.cancel();
  program_.write(response_, Payload(std::exchange(pairs_, {})));
}

}  // namespace chordd
