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
                            bool prompt, Fanout::Done done) {
  Frame* frame = open_frame(to, publication.channel, timeout);
  if (frame == nullptr ||
      frame->payload.size() + publication.bundle.size() + publication.headers.size() > limits::bundle) {
    SendRequest request{chord::Destination::topic({}), std::string(publication.channel), {}, timeout, false};
    request.to.names = to.names;
    request.group = to.group;
    frame = &frames_.emplace_back(Frame{std::move(request), {}, {std::string(publication.topic), true}});
    for (const std::string& name : to.names) latest_[name] = frame;
    timer_.soon();
  }
  append_publication(frame->payload, publication);
  frame->request.prompt = frame->request.prompt || prompt;
  frame->options.served_here = frame->options.served_here && to.served_here;
  frame->options.has_request = frame->options.has_request || !publication.reply_to.empty();
  frame->waiters.push_back(std::move(done));
  last_ = frame;
}

bool PublicationPacker::add_to_last(const Publication& publication) {
  if (last_ == nullptr || last_->payload.size() + publication.bundle.size() > limits::bundle) return false;
  append_publication(last_->payload, publication);
  return true;
}

void PublicationPacker::flush() {
  if (frames_.empty()) return;
  timer_.cancel();
  latest_.clear();
  last_ = nullptr;
  for (Frame& frame : std::exchange(frames_, {})) {
    frame.request.bundle = Payload(std::move(frame.payload));
    Fanout::Done done = [waiters = std::move(frame.waiters)](const Fanout::Outcome& outcome) {
      for (const Fanout::Done& each : waiters) each(outcome);
    };
    if (!frame.request.group.empty()) {
      done = [this, request = frame.request, done](const Fanout::Outcome& outcome) {
        if (outcome.refusal && outcome.refusal->code == ErrorCode::NoListener) return redraw(request, done);
        done(outcome);
      };
    }
    fanout_.send(std::move(frame.request), std::move(frame.options), std::move(done));
  }
}

}  // namespace chordd
