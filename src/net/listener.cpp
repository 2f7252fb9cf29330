#include "net/listener.hpp"

#include <sys/socket.h>

#include "core/result.hpp"

namespace chordd {
namespace {

constexpr int accepts_per_turn = 32;
constexpr Duration pause_when_short = 250ms;

}  // namespace

Listener::Listener(EventLoop& loop, const Log& log, Descriptor socket,
                   std::function<void(Descriptor)> on_accepted)
    : loop_(loop),
      log_(log),
      on_accepted_(std::move(on_accepted)),
      socket_(loop, std::move(socket), [this] { accept(); }) {}

void Listener::accept() {
  for (int i = 0; i < accepts_per_turn; ++i) {
    // Asio's own accept would leave the socket open in programs that the host executes.
    Descriptor accepted(accept4(socket_.get(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
    if (accepted) {
      on_accepted_(std::move(accepted));
    } else if (errno == EAGAIN) {
      return;
    } else if (errno != ECONNABORTED && errno != EINTR) {
      return pause(errno);
    }
  }
}

void Listener::pause(int error) {
  if (shortage_.begins(loop_.now())) {
    log_.warning("cannot accept connections for now: {}", describe_errno(error));
  }
  socket_.pause(pause_when_short);
}

}  // namespace chordd
