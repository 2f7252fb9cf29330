#include "net/dial.hpp"

#include <atomic>
#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <list>
#include <mutex>
#include <thread>

#include "net/sockets.hpp"

namespace chordd {
namespace {

namespace asio = boost::asio;
using boost::system::error_code;
using Protocol = asio::generic::stream_protocol;
using Addresses = Result<std::vector<SocketAddress>>;

constexpr Duration stagger = 250ms;
constexpr std::size_t most_addresses = 16;
constexpr int most_lookups = 64;
std::atomic<int> lookups_running{0};

}  // namespace

class Dial::Race : public std::enable_shared_from_this<Race> {
 public:
  Race(EventLoop& loop, std::function<void(Result<Descriptor>)> done)
      : loop_(loop), done_(std::move(done)), timer_(loop, [this] { shared_from_this()->try_next(); }) {}

  void start(const Addresses& addresses) {
    if (addresses) {
      addresses_ = *addresses;
      addresses_.resize(std::min(addresses_.size(), most_addresses));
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
    error_ = Error{ErrorCode::Unreachable, error.message()};
    sockets_.erase(socket);
    timer_.soon();
  }

  void finish(Result<Descriptor> result) {
    timer_.cancel();
    std::exchange(done_, nullptr)(std::move(result));
  }

  EventLoop& loop_;
  std::function<void(Result<Descriptor>)> done_;
  std::vector<SocketAddress> addresses_;
  std::size_t tried_ = 0;
  std::list<Protocol::socket> sockets_;
  Error error_;
  Timer timer_;
};

/// getaddrinfo cannot be cancelled. Each gets a thread that may outlive the loop, so that one slow name
/// delays neither other names nor the daemon's exit.
struct Dial::Lookup {
  std::mutex mutex;
  EventLoop* loop = nullptr;
};

Dial::Dial(EventLoop& loop, const Address& address, std::function<void(Result<Descriptor>)> done)
    : race_(std::make_shared<Race>(loop, std::move(done))) {
  if (const auto numeric = resolve_host(address, true); numeric || lookups_running >= most_lookups) {
    race_->start(numeric ? numeric : Error{ErrorCode::Overloaded, "too many host names are being resolved"});
    return;
  }
  lookup_ = std::make_shared<Lookup>();
  lookup_->loop = &loop;
  ++lookups_running;
  try {
    std::thread([lookup = lookup_, weak = std::weak_ptr(race_), address] {
      const Addresses addresses = resolve_host(address, false);
      --lookups_running;
      const std::lock_guard lock(lookup->mutex);
      if (lookup->loop == nullptr) return;
      lookup->loop->post([weak, addresses] {
        if (const auto race = weak.lock()) race->start(addresses);
      });
    }).detach();
  } catch (const std::system_error& error) {
    --lookups_running;
    race_->start(make_error(ErrorCode::Overloaded, "cannot resolve {}: {}", address.host, error.what()));
  }
}

Dial::~Dial() {
  if (!lookup_) return;
  const std::lock_guard lock(lookup_->mutex);
  lookup_->loop = nullptr;
}

}  // namespace chordd
