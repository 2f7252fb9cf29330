#include "services/pubsub/publication_packer.hpp"

#include <algorithm>

namespace chordd {

PublicationPacker::PublicationPacker(Overlay& overlay, Fanout& fanout)
    : fanout_(fanout), timer_(overlay.env.clock, [this] { flush(); }) {}

PublicationPacker::Frame* PublicationPacker::open_frame(const Addressees& to, std::string_view channel,
                                                        Duration timeout) {
  const auto first = latest_.find(to.names.front());
  if (first == latest_.end()) return nullptr;
  Frame* frame = first->second;
  const SendRequest& request = frame->request;
  const auto is_latest = [&](const std::string& name) { return latest_.at(name) == frame; };
  const bool alike = request.to.names == to.names && request.group == to.group &&
                     request.channel == channel && request.timeout == timeout;
  return alike && std::ranges::all_of(to.names, is_latest) ? frame : nullptr;
}

void PublicationPacker::add(const Addressees& to, const Publication& publication, Duration timeout,
                            bool prompt, Outbox::Done done) {
  Frame* frame = open_frame(to, publication.channel, timeout);
  if (frame == nullptr ||
      frame->payload.size() + publication.bundle.size() + publication.headers.size() > limits::bundle) {
    SendRequest request{chord::Destination::topic({}), std::string(publication.channel), {}, timeout, false};
    request.to.names = to.names;
    request.group = to.group;
    frame = &frames_.emplace_back(Frame{std::move(request), {}, std::string(publication.topic)});
    for (const std::string& name : to.names) latest_[name] = frame;
    timer_.soon();
  }
  append_publication(frame->payload, publication);
  frame->request.prompt = frame->request.prompt || prompt;
  frame->served_here = frame->served_here && to.served_here;
  frame->waiters.push_back(std::move(done));
}

void PublicationPacker::flush() {
  if (frames_.empty()) return;
  timer_.cancel();
  latest_.clear();
  for (Frame& frame : std::exchange(frames_, {})) {
    frame.request.bundle = Payload(std::move(frame.payload));
    frame.request.settled = [this](const std::string& name, const Result<void>& fate) {
      if (!fate && fate.error().code == ErrorCode::NoListener) unwanted(name);
    };
    fanout_.send(std::move(frame.request), frame.first_topic, frame.served_here,
                 [waiters = std::move(frame.waiters)](const chord::Receipt& receipt) {
                   for (const Outbox::Done& done : waiters) done(receipt);
                 });
  }
}

}  // namespace chordd
