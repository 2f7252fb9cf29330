#include "net/listener.hpp"

#include <boost/asio/io_context.hpp>
#include <boost/asio/posix/stream_descriptor.hpp>

namespace chordd {
namespace {
namespace asio = boost::asio;
constexpr int accepts_per_turn = 32;
constexpr Duration pause_when_short = 250ms;
constexpr Duration between_complaints = 1min;
}  // namespace

class Listener::Acceptor : public std::enable_shared_from_this<Acceptor> {
 public:
  Acceptor(EventLoop& loop, const Log& log, Descriptor socket, std::function<void(Descriptor)> on_accepted)
      : loop_(loop),
        log_(log),
        socket_(loop.context(), socket.release()),
        on_accepted_(std::move(on_accepted)),
        pause_timer_(loop, [this] { await(); }) {}

  void await() {
    socket_.async_wait(asio::posix::stream_descriptor::wait_read,
                       [weak = weak_from_this()](const boost::system::error_code& error) {
                         if (const auto self = weak.lock(); self && !error) self->accept();
                       });
  }

 private:
  void accept() {
    for (int i = 0; i < accepts_per_turn; ++i) {
      // Asio's own accept would leave the socket open in programs that the host executes.
      Descriptor accepted(accept4(socket_.native_handle(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK));
      if (accepted) {
        on_accepted_(std::move(accepted));
      } else if (errno == EAGAIN) {
        break;
      } else if (errno != ECONNABORTED && errno != EINTR) {
        return pause(errno);
      }
    }
    await();
  }

  void pause(int error) {
    if (loop_.now() >= std::exchange(quiet_until_, loop_.now() + between_complaints)) {
      log_.warning("cannot accept connections for now: {}", describe_errno(error));
    }
    pause_timer_.after(pause_when_short);
  }

  EventLoop& loop_;
  const Log& log_;
  asio::posix::stream_descriptor socket_;
  std::function<void(Descriptor)> on_accepted_;
  TimePoint quiet_until_;
  Timer pause_timer_;
};

Listener::Listener(EventLoop& loop, const Log& log, Descriptor socket,
                   std::function<void(Descriptor)> on_accepted)
    : acceptor_(std::make_shared<Acceptor>(loop, log, std::move(socket), std::move(on_accepted))) {
  acceptor_->await();
}

Listener::~Listener() = default;

}  // namespace chordd
