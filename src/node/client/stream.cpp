#include "chord/stream.hpp"

#include "core/destination.hpp"
#include "core/limits.hpp"
#include "node/client/node_state.hpp"

namespace chord {
namespace {

using chordd::Deadline;

constexpr std::size_t largest_write = 128 * chordd::limits::kib;

}  // namespace

struct Stream::State {
  explicit State(chordd::Descriptor socket) : line(std::move(socket)) {}

  static Result<Stream> open(Result<chordd::Descriptor> socket, const api::Request& request,
                             Node::Timeout timeout) {
    if (!socket) return socket.error();
    auto state = std::make_unique<State>(std::move(*socket));
    const auto answer = state->line.call(request, timeout);
    if (!answer) return answer.error();
    state->writable = answer->stream().writable();
    return Stream(std::move(state));
  }

  /// Takes one frame in. The caller has the lock.
  Result<void> advance(Deadline deadline) {
    auto frame = line.next(deadline);
    if (!frame) return frame.error();
    const api::Response& response = frame->response;
    if (response.has_bytes()) unread.push_back(std::move(frame->payload));
    if (response.has_end())
      end = response.end().has_error() ? chordd::from_api(response.end().error()) : Result<void>();
    if (response.has_receipt()) receipt = chordd::receipt_in(response);
    return {};
  }

  /// The daemon closes the connection on a program that writes in vain, after saying why.
  Error explain(const Error& error) {
    const std::lock_guard lock(mutex);
    while (!receipt && advance(Deadline::max())) continue;
    return receipt && !*receipt ? receipt->failures.back().error : error;
  }

  chordd::BlockingConnection line;
  bool writable = false;
  std::atomic<bool> finished = false;
  std::timed_mutex mutex;
  std::deque<std::string> unread;
  std::optional<Result<void>> end;
  bool confirmed = false;
  std::optional<Receipt> receipt;
};

Stream::Stream(std::unique_ptr<State> state) : state_(std::move(state)) {}
Stream::Stream(Stream&&) noexcept = default;
Stream& Stream::operator=(Stream&&) noexcept = default;
Stream::~Stream() = default;

Result<Stream> Node::open_stream(const Destination& to, const SendOptions& options) {
  if (const auto checked = chordd::check_named(to, options.channel); !checked) return checked.error();
  api::Request request;
  *request.mutable_open_stream() = chordd::send_request(to, options).send();
  return Stream::State::open(state_->dial(), request, options.timeout);
}

Result<Stream> Node::accept(const Message& offer, Timeout timeout) {
  if (offer.scope != Scope::Stream) return chordd::invalid("that message is not the offer of a stream");
  api::Request request;
  request.set_accept_stream(offer.token);
  return Stream::State::open(state_->dial(), request, timeout);
}

bool Stream::writable() const {
  return state_->writable;
}

Result<void> Stream::write(std::string_view bytes) {
  if (!writable()) return chordd::invalid("a stream to several recipients goes one way only");
  if (state_->finished) return chordd::invalid("the stream has been finished");
  api::Request request;
  request.mutable_write();
  for (; !bytes.empty(); bytes.remove_prefix(std::min(bytes.size(), largest_write))) {
    if (const auto sent = state_->line.send(request, bytes.substr(0, largest_write)); !sent)
      return state_->explain(sent.error());
  }
  return {};
}

Result<void> Stream::finish() {
  if (state_->finished.exchange(true)) return {};
  api::Request request;
  request.mutable_finish();
  const auto sent = state_->line.send(request);
  return sent ? sent : state_->explain(sent.error());
}

Result<std::string> Stream::read(std::chrono::milliseconds wait) {
  const Deadline deadline = chordd::deadline_after(wait);
  std::unique_lock lock(state_->mutex, deadline);
  if (!lock) return chordd::nothing_in_time();
  while (state_->unread.empty() && !state_->end) {
    if (const auto advanced = state_->advance(deadline); !advanced) return advanced.error();
  }
  if (!state_->unread.empty()) {
    std::string bytes = std::move(state_->unread.front());
    state_->unread.pop_front();
    return bytes;
  }
  if (!*state_->end) return state_->end->error();
  if (state_->confirmed) return std::string();
  state_->confirmed = true;
  lock.unlock();
  api::Request request;
  request.mutable_confirm();
  static_cast<void>(state_->line.send(request));  // All has been read, whatever becomes of this.
  return std::string();
}

Receipt Stream::close() {
  static_cast<void>(finish());  // The receipt says why it failed.
  for (auto bytes = read(); bytes && !bytes->empty();) bytes = read();
  const std::lock_guard lock(state_->mutex);
  while (!state_->receipt) {
    if (const auto advanced = state_->advance(Deadline::max()); !advanced)
      return chordd::receipt_in(advanced.error());
  }
  return *state_->receipt;
}

}  // namespace chord
