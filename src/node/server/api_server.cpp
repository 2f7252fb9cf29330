#include "node/server/api_server.hpp"

#include <sys/socket.h>

#include <algorithm>

#include "core/destination.hpp"
#include "core/framing.hpp"
#include "node/server/api_session.hpp"

namespace chordd {
namespace {
constexpr std::size_t max_sessions = 4096;
}

ApiServer::ApiServer(EventLoop& loop, Peer& peer)
    : loop_(loop), peer_(peer), review_timer_(loop, [this] { review(); }) {
  peer.messaging.mailbox.deliver = [this](const Delivery& delivery) { return deliver(delivery); };
  peer.progressed.connect([this] { review_timer_.soon(); });
  peer.event.connect([this](const chord::Event& event) {
    for (const auto& session : sessions_) session->notify(event);
  });
}

ApiServer::~ApiServer() = default;

void ApiServer::serve(Descriptor socket) {
  if (sessions_.size() < max_sessions)
    return sessions_.push_back(std::make_shared<ApiSession>(*this, std::move(socket)));
  ++peer_.env.counters.entries_refused;
  const Error full =
      make_error(ErrorCode::Overloaded, "the daemon already has its limit of {} connections from programs",
                 max_sessions);
  std::string frame;
  append_frame(frame, response_for(full).SerializeAsString(), {});
  ::send(socket.get(), frame.data(), frame.size(), MSG_NOSIGNAL);
}

/// The sender hears of the listener that fared best, except that any strained one slows it down.
Acceptance ApiServer::deliver(const Delivery& delivery) {
  std::string source(delivery.channel);
  if (delivery.scope == chord::Scope::Stream) source = source_key(chord::Source::streams(source));
  const auto holds_up = [&](const auto& session) { return session->holds_up(source); };
  if (delivery.reliable && delivery.scope != chord::Scope::Stream && std::ranges::any_of(sessions_, holds_up))
    return Acceptance::Overloaded;
  Acceptance best = Acceptance::NoListener;
  bool strained = false;
  for (const auto& session : sessions_) {
    const Acceptance acceptance = session->deliver(delivery, source);
    best = std::max(best, acceptance);
    strained = strained || acceptance == Acceptance::Strained;
  }
  return strained ? Acceptance::Strained : best;
}

void ApiServer::review() {
  std::erase_if(sessions_, [](const auto& session) { return session->closed(); });
  for (const auto& session : sessions_) session->review_waits();
}

}  // namespace chordd
