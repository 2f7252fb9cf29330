#include "ports/local_end.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>

#include <cerrno>
#include <climits>
#include <system_error>

#include "net/sockets.hpp"

namespace chordd::ports {
namespace {

constexpr const char* socket_broken = "the local connection has broken";
constexpr const char* output_broken = "cannot write to standard output";

bool is_socket(int descriptor) {
  struct stat status{};
  return fstat(descriptor, &status) == 0 && S_ISSOCK(status.st_mode);
}

bool is_ready(int descriptor, short events) {
  pollfd watched{descriptor, events, 0};
  return poll(&watched, 1, 0) > 0;
}

void reset_on_close(const Descriptor& socket, bool on) {
  const linger option{on ? 1 : 0, 0};
  setsockopt(socket.get(), SOL_SOCKET, SO_LINGER, &option, sizeof(option));
}

Error broken(const char* what, int error) {
  return make_error(ErrorCode::Failed, "{}: {}", what, std::generic_category().message(error));
}

}  // namespace

LocalEnd::LocalEnd()
    : input_is_socket_(is_socket(STDIN_FILENO)), output_is_socket_(is_socket(STDOUT_FILENO)) {}

LocalEnd::LocalEnd(Descriptor socket) : socket_(std::move(socket)) {
  tune_for_link(socket_);
  reset_on_close(socket_, true);
  // Another host may vanish without a word, and would hold its connections for ever.
  const int on = 1;
  setsockopt(socket_.get(), SOL_SOCKET, SO_KEEPALIVE, &on, sizeof(on));
}

Result<std::optional<std::size_t>> LocalEnd::read(std::span<char> buffer) const {
  using Size = std::optional<std::size_t>;
  if (!input_is_socket_ && !is_ready(input(), POLLIN)) return Size();
  const ssize_t size = input_is_socket_ ? recv(input(), buffer.data(), buffer.size(), MSG_DONTWAIT)
                                        : ::read(input(), buffer.data(), buffer.size());
  if (size >= 0) return Size(static_cast<std::size_t>(size));
  if (errno == EAGAIN || errno == EINTR) return Size();
  return broken(socket_ ? socket_broken : "cannot read standard input", errno);
}

Result<std::size_t> LocalEnd::write(std::string_view bytes) const {
  std::size_t written = 0;
  while (written < bytes.size() && (output_is_socket_ || is_ready(output(), POLLOUT))) {
    const std::string_view rest = bytes.substr(written);
    // A pipe that is ready takes PIPE_BUF without blocking.
    const ssize_t size = output_is_socket_
                             ? send(output(), rest.data(), rest.size(), MSG_DONTWAIT | MSG_NOSIGNAL)
                             : ::write(output(), rest.data(), std::min<std::size_t>(rest.size(), PIPE_BUF));
    if (size < 0 && (errno == EAGAIN || errno == EINTR)) break;
    if (size < 0) return broken(socket_ ? socket_broken : output_broken, errno);
    written += static_cast<std::size_t>(size);
  }
  return written;
}

void LocalEnd::finish_output() const {
  if (output_is_socket_) {
    shutdown(output(), SHUT_WR);
    return;
  }
  // Its reader sees the end, and the number stays taken.
  const Descriptor nothing(open("/dev/null", O_WRONLY | O_CLOEXEC));
  dup2(nothing.get(), output());
}

Error LocalEnd::failure() const {
  int error = 0;
  socklen_t size = sizeof(error);
  getsockopt(output(), SOL_SOCKET, SO_ERROR, &error, &size);
  return broken(socket_ ? socket_broken : output_broken, error == 0 ? EPIPE : error);
}

void LocalEnd::end_in_good_order() const {
  if (socket_) reset_on_close(socket_, false);
}

}  // namespace chordd::ports
