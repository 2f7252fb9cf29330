#include "net/dial.hpp"

#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <list>

#include "net/sockets.hpp"
#include "net/tcp_path.hpp"

namespace chordd {
namespace {

namespace asio = boost::asio;
using boost::system::error_code;
using Protocol = asio::generic::stream_protocol;
using Addresses = Result<std::vector<SocketAddress>>;

constexpr Duration stagger = 250ms;
constexpr std::size_t max_addresses = 16;

Error explain(const error_code& error, bool ipv4) {
  // IPv6 says the same on a host that has no address of that family.
  if (ipv4 && error.value() == EADDRNOTAVAIL) return {ErrorCode::Overloaded, "this host has no free port"};
  const bool own = std::ranges::count(std::array{EMFILE, ENFILE, ENOBUFS, ENOMEM, ENOSPC}, error.value()) > 0;
  return {own ? ErrorCode::Overloaded : ErrorCode::Unreachable, error.message()};
}

}  // namespace

class Dial::Race : public std::enable_shared_from_this<Race> {
 public:
  Race(EventLoop& loop, NeedsSmall needs_small, std::function<void(Result<Descriptor>)> done)
      : loop_(loop),
        needs_small_(std::move(needs_small)),
        done_(std::move(done)),
        timer_(loop, [this] { shared_from_this()->try_next(); }) {}

  void start(const Addresses& addresses) {
    if (addresses) {
      addresses_ = *addresses;
      addresses_.resize(std::min(addresses_.size(), max_addresses));
    } else {
      error_ = addresses.error();
    }
    timer_.soon();
  }

 private:
  void try_next() {
    if (tried_ == addresses_.size()) {
      if (sockets_.empty()) finish(error_);
      return;
    }
    const SocketAddress& address = addresses_[tried_++];
    const Protocol::endpoint endpoint(address.get(), address.size);
    Descriptor descriptor(::socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
    error_code error(descriptor ? 0 : errno, boost::system::system_category());
    const auto socket = sockets_.emplace(sockets_.end(), loop_.context());
    if (error || socket->assign(endpoint.protocol(), descriptor.get(), error))
      return on_connected(socket, error);
    if (needs_small_(to_address(address.get(), address.size).host)) use_small_segments(descriptor.get());
    descriptor.release();
    socket->async_connect(endpoint, [weak = weak_from_this(), socket](const error_code& outcome) {
      if (const auto self = weak.lock(); self && self->done_) self->on_connected(socket, outcome);
    });
    timer_.after(stagger);
  }

  void on_connected(std::list<Protocol::socket>::iterator socket, error_code error) {
    if (!error) {
      Descriptor descriptor(socket->release(error));
      // A dial to a free port of this host can meet itself, and would then hold that port against its owner.
      const bool met_itself = local_address_of(descriptor) == remote_address_of(descriptor);
      if (!error && !met_itself) return finish(std::move(descriptor));
      const linger reset{1, 0};
      setsockopt(descriptor.get(), SOL_SOCKET, SO_LINGER, &reset, sizeof(reset));
      error = asio::error::connection_refused;
    }
    error_ = explain(error, addresses_[tried_ - 1].storage.ss_family == AF_INET);
    sockets_.erase(socket);
    timer_.soon();
  }

  void finish(Result<Descriptor> result) {
    timer_.cancel();
    std::exchange(done_, nullptr)(std::move(result));
  }

  EventLoop& loop_;
  NeedsSmall needs_small_;
  std::function<void(Result<Descriptor>)> done_;
  std::vector<SocketAddress> addresses_;
  std::size_t tried_ = 0;
  std::list<Protocol::socket> sockets_;
  Error error_;
  Timer timer_;
};

Dial::Dial(EventLoop& loop, const Address& address, NeedsSmall needs_small,
           std::function<void(Result<Descriptor>)> done)
    : race_(std::make_shared<Race>(loop, std::move(needs_small), std::move(done))),
      lookup_(loop, address, [this](const Addresses& addresses) { race_->start(addresses); }) {}

Dial::~Dial() = default;

}  // namespace chordd
