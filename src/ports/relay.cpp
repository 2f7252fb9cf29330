#include "ports/relay.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <cerrno>

namespace chordd::ports {
namespace {

/// As large as a stream's pieces, so that the daemon need not cut it.
constexpr std::size_t largest_read = 128 * limits::kib;
/// How long a reader may stall before a reset overtakes what it has not read.
constexpr int stall_before_reset_ms = 1000;
constexpr int most_reads_after_failure = 64;

}  // namespace

Result<void> Relay::run() {
  for (;;) {
    const Result<bool> more_to_here = move_to_here();
    if (!more_to_here) return more_to_here.error();
    const Result<bool> more_from_here = move_from_here();
    if (!more_from_here) return more_from_here.error();
    if (input_ended_ && output_ended_ && confirmed_ && for_daemon_.empty()) break;
    if (*more_to_here || *more_from_here) continue;
    if (auto waited = wait(); !waited) return waited;
  }
  local_.end_in_good_order();
  return {};
}

Result<bool> Relay::move_to_here() {
  if (for_local_.empty()) {
    auto frame = daemon_.next(Deadline::min());
    if (!frame && frame.error().code == ErrorCode::TimedOut) return false;
    if (!frame) return frame.error();
    if (const auto taken = take(std::move(*frame)); !taken) return taken.error();
  }
  const auto written = local_.write(std::string_view(for_local_).substr(sent_to_local_));
  if (!written) return fail_here(written.error());
  bytes_to_here_ += *written;
  sent_to_local_ += *written;
  if (sent_to_local_ < for_local_.size()) return false;
  for_local_.clear();
  sent_to_local_ = 0;
  return true;
}

Result<void> Relay::take(BlockingConnection::Frame frame) {
  const api::Response& response = frame.response;
  if (response.has_bytes()) for_local_ = std::move(frame.payload);
  if (response.has_receipt()) {
    const chord::Receipt receipt = receipt_in(response);
    if (!receipt) return receipt.failures.back().error;
    confirmed_ = true;
  }
  if (!response.has_end()) return {};
  if (response.end().has_error()) return from_api(response.end().error());
  output_ended_ = true;
  local_.finish_output();
  api::Request request;
  request.mutable_confirm();
  queue(request);
  return {};
}

Result<bool> Relay::move_from_here() {
  send_queued();
  if (!for_daemon_.empty() || input_ended_ || daemon_hung_up_) return false;
  // Nobody types on once the other end has said all that it had to say.
  const bool abandoned = output_ended_ && isatty(local_.input()) == 1;
  const auto size = abandoned ? std::optional<std::size_t>(0) : local_.read({buffer_->data(), largest_read});
  if (!size) return size.error();
  if (!*size) return false;
  api::Request request;
  input_ended_ = **size == 0;
  if (input_ended_) {
    request.mutable_finish();
  } else {
    request.mutable_write();
  }
  bytes_from_here_ += **size;
  queue(request, {buffer_->data(), **size});
  send_queued();
  return for_daemon_.empty() && **size == largest_read;
}

void Relay::queue(const api::Request& request, std::string_view payload) {
  append_frame(for_daemon_, request.SerializeAsString(), payload);
}

void Relay::send_queued() {
  if (for_daemon_.empty()) return;
  const std::string_view rest = std::string_view(for_daemon_).substr(sent_to_daemon_);
  const ssize_t size = send(daemon_.socket().get(), rest.data(), rest.size(), MSG_NOSIGNAL);
  if (size >= 0) sent_to_daemon_ += static_cast<std::size_t>(size);
  if (size < 0 && errno != EAGAIN && errno != EINTR) daemon_hung_up_ = true;
  if (sent_to_daemon_ < for_daemon_.size() && !daemon_hung_up_) return;
  for_daemon_.clear();
  sent_to_daemon_ = 0;
}

Result<void> Relay::wait() {
  const bool reads = for_daemon_.empty() && !input_ended_ && !daemon_hung_up_;
  const bool writes = !for_local_.empty();
  const auto daemon_events = static_cast<short>((writes ? 0 : POLLIN) | (for_daemon_.empty() ? 0 : POLLOUT));
  // Errors are reported unasked. So are hang-ups, for ever, and one that has been seen is left out.
  std::array<pollfd, 3> watched{
      {{reads ? local_.input() : -1, POLLIN, 0},
       {writes || !local_hung_up_ ? local_.output() : -1, writes ? short{POLLOUT} : short{0}, 0},
       {writes && daemon_hung_up_ ? -1 : daemon_.socket().get(),
        static_cast<short>(daemon_events | POLLRDHUP), 0}}};
  const bool impatient = daemon_hung_up_ || (reader_gone_ && !output_ended_);
  if (poll(watched.data(), watched.size(), impatient ? stall_before_reset_ms : -1) == 0)
    return daemon_hung_up_ ? Error{ErrorCode::Unreachable, "the other end has reset the connection"}
                           : local_.failure();
  const bool failed = (watched[1].revents & POLLERR) != 0;
  if (failed && (writes || !local_.is_standard())) return fail_here(local_.failure());
  reader_gone_ = reader_gone_ || failed;
  local_hung_up_ = local_hung_up_ || failed || (watched[1].revents & POLLHUP) != 0;
  if ((watched[2].revents & (POLLRDHUP | POLLHUP | POLLERR)) != 0) daemon_hung_up_ = true;
  return {};
}

/// A server that turns a request away may answer and close at once, and its answer goes ahead of the reset.
Error Relay::fail_here(const Error& error) {
  api::Request request;
  request.mutable_write();
  for (int i = 0; i < most_reads_after_failure && for_daemon_.empty() && !input_ended_; ++i) {
    const auto size = local_.read({buffer_->data(), largest_read});
    if (!size || size->value_or(0) == 0) break;
    queue(request, {buffer_->data(), **size});
    send_queued();
  }
  return error;
}

}  // namespace chordd::ports
