#include "chord/inbox.hpp"

#include "core/destination.hpp"
#include "node/client/node_state.hpp"
#include "services/messaging/bundle.hpp"

namespace chord {

struct Inbox::State {
  explicit State(chordd::Descriptor socket) : line(std::move(socket)) {}

  chordd::BlockingConnection line;
  std::timed_mutex mutex;
  std::deque<Message> messages;
};

Inbox::Inbox(std::unique_ptr<State> state) : state_(std::move(state)) {}
Inbox::Inbox(Inbox&&) noexcept = default;
Inbox& Inbox::operator=(Inbox&&) noexcept = default;
Inbox::~Inbox() = default;

Result<Inbox> Node::inbox(const Source& source, Timeout timeout) {
  if (const auto checked = chordd::check_source(source); !checked) return checked.error();
  auto socket = state_->dial();
  if (!socket) return socket.error();
  auto state = std::make_unique<Inbox::State>(std::move(*socket));
  api::Request request;
  *request.mutable_listen() = chordd::to_api(source);
  if (const auto answer = state->line.call(request, timeout); !answer) return answer.error();
  return Inbox(std::move(state));
}

Result<Message> Inbox::receive(std::chrono::milliseconds wait) {
  const chordd::Deadline deadline = chordd::deadline_after(wait);
  const std::unique_lock lock(state_->mutex, deadline);
  if (!lock) return chordd::nothing_in_time();
  while (state_->messages.empty()) {
    const auto frame = state_->line.next(deadline);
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
