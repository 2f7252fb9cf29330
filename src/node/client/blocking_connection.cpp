#include "node/client/blocking_connection.hpp"

#include <poll.h>
#include <sys/socket.h>

#include <algorithm>

#include "core/limits.hpp"

namespace chordd {
namespace {

using std::chrono::milliseconds;
using std::chrono::steady_clock;

}  // namespace

Deadline deadline_after(milliseconds wait) {
  return wait >= std::chrono::duration_cast<milliseconds>(limits::max_life)
             ? Deadline::max()
             : steady_clock::now() + std::max(wait, 0ms);
}

short wait_for_socket(const Descriptor& socket, short events, Deadline deadline) {
  const auto left = std::chrono::ceil<milliseconds>(deadline - steady_clock::now());
  pollfd watched{socket.get(), events, 0};
  poll(&watched, 1,
       deadline == Deadline::max() ? -1 : static_cast<int>(std::clamp<milliseconds>(left, 0ms, 1h).count()));
  return watched.revents;
}

milliseconds clamp_timeout(milliseconds timeout) {
  return std::clamp(timeout, 1ms, std::chrono::duration_cast<milliseconds>(limits::max_timeout));
}

Error daemon_gone() {
  return {ErrorCode::NoDaemon, "the daemon has gone away"};
}

Error no_answer() {
  return {ErrorCode::TimedOut, "the daemon does not answer"};
}

Error malformed_answer() {
  return {ErrorCode::Failed, "the daemon's answer was malformed"};
}

Error nothing_in_time() {
  return {ErrorCode::TimedOut, "nothing has arrived in time"};
}

BlockingConnection::BlockingConnection(Descriptor socket)
    : socket_(std::move(socket)), reader_(limits::frame), buffer_(make_read_buffer()) {}

Result<api::Response> BlockingConnection::call(api::Request request, milliseconds timeout) {
  request.set_id(1);
  request.set_timeout_ms(static_cast<std::uint32_t>(clamp_timeout(timeout).count()));
  static_cast<void>(send(request));  // If it fails, reading finds out why.
  const Deadline deadline = deadline_after(clamp_timeout(timeout) + answer_grace);
  for (std::deque<Frame> early;;) {
    auto frame = next(deadline);
    if (!frame) return frame.error().code == ErrorCode::TimedOut ? no_answer() : frame.error();
    if (frame->response.id() == 0 && !frame->response.has_error()) {
      early.push_back(std::move(*frame));
      continue;
    }
    frames_.insert(frames_.begin(), early.begin(), early.end());
    if (frame->response.has_error()) return from_api(frame->response.error());
    return frame->response;
  }
}

Result<void> BlockingConnection::send(const api::Request& request, std::string_view payload) {
  const std::lock_guard lock(write_mutex_);
  std::string start;
  append_frame_start(start, request.SerializeAsString(), payload.size());
  for (std::string_view head = start; !head.empty() || !payload.empty();) {
    if ((wait_for_socket(socket_, POLLOUT | POLLRDHUP, Deadline::max()) & POLLRDHUP) != 0)
      return daemon_gone();
    std::array<iovec, 2> parts{
        {{const_cast<char*>(head.data()), head.size()}, {const_cast<char*>(payload.data()), payload.size()}}};
    const msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
    const ssize_t result = sendmsg(socket_.get(), &message, MSG_NOSIGNAL);
    if (result < 0 && errno != EAGAIN && errno != EINTR) return daemon_gone();
    const auto written = static_cast<std::size_t>(std::max<ssize_t>(result, 0));
    payload.remove_prefix(written - std::min(written, head.size()));
    head.remove_prefix(std::min(written, head.size()));
  }
  return {};
}

Result<BlockingConnection::Frame> BlockingConnection::next(Deadline deadline) {
  while (frames_.empty()) {
    if (closed_) return daemon_gone();
    const ssize_t size = recv(socket_.get(), buffer_->data(), buffer_->size(), 0);
    if (size < 0 && (errno == EAGAIN || errno == EINTR)) {
      if (steady_clock::now() >= deadline) return nothing_in_time();
      wait_for_socket(socket_, POLLIN, deadline);
      continue;
    }
    const auto keep = [this](std::string_view header, const Payload& payload) {
      parse(frames_.emplace_back(Frame{{}, std::string(payload.view())}).response, header);
      return true;
    };
    closed_ = size <= 0 || !reader_.feed({buffer_->data(), static_cast<std::size_t>(size)}, keep);
  }
  Frame frame = std::move(frames_.front());
  frames_.pop_front();
  return frame;
}

}  // namespace chordd
