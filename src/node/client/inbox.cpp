#include "chord/inbox.hpp"

#include "core/destination.hpp"
#include "node/client/node_state.hpp"
#include "services/messaging/bundle.hpp"

namespace chord {

struct Inbox::State {
  Result<void> open(Result<chordd::Descriptor> socket) {
    if (!socket) return socket.error();
    line.emplace(std::move(*socket));
    api::Request request;
    *request.mutable_listen() = source;
    const auto answer = line->call(request, timeout);
    return answer ? Result<void>() : answer.error();
  }

  Result<chordd::BlockingConnection::Frame> next(chordd::Deadline deadline) {
    for (;;) {
      auto frame = line->next(deadline);
      if (frame || frame.error().code != ErrorCode::NoDaemon || !redial) return frame;
      const auto now = std::chrono::steady_clock::now();
      // A subscription that is slow to be confirmed stands all the same.
      if (open(redial())) continue;
      if (now >= deadline) return chordd::nothing_in_time();
      std::this_thread::sleep_until(std::min(deadline, now + chordd::redial_pause));
    }
  }

  api::Source source;
  std::chrono::milliseconds timeout{};
  /// Set if it outlasts the daemon.
  std::function<Result<chordd::Descriptor>()> redial;
  std::optional<chordd::BlockingConnection> line;
  std::timed_mutex mutex;
  std::deque<Message> messages;
};

Inbox::Inbox(std::unique_ptr<State> state) : state_(std::move(state)) {}
Inbox::Inbox(Inbox&&) noexcept = default;
Inbox& Inbox::operator=(Inbox&&) noexcept = default;
Inbox::~Inbox() = default;

Result<Inbox> Node::inbox(const Source& source, Timeout timeout) {
  if (const auto checked = state_->check_source(source); !checked) return checked.error();
  auto state = std::make_unique<Inbox::State>();
  state->source = chordd::to_api(source);
  state->timeout = timeout;
  if (state_->reconnects && !state_->embedded) state->redial = state_->dial;
  if (const auto opened = state->open(state_->dial()); !opened) return opened.error();
  return Inbox(std::move(state));
}

Result<Message> Inbox::receive(std::chrono::milliseconds wait) {
  const chordd::Deadline deadline = chordd::deadline_after(wait);
  const std::unique_lock lock(state_->mutex, deadline);
  if (!lock) return chordd::nothing_in_time();
  while (state_->messages.empty()) {
    const auto frame = state_->next(deadline);
    if (!frame) return frame.error();
    if (!frame->response.has_delivery()) continue;
    chordd::for_each_in_bundle(frame->payload, [&](std::string_view payload) {
      state_->messages.emplace_back(chordd::from_api(frame->response.delivery())).payload = payload;
    });
  }
  Message message = std::move(state_->messages.front());
  state_->messages.pop_front();
  return message;
}

}  // namespace chord
