#include "net/host_lookup.hpp"

#include <atomic>
#include <mutex>
#include <thread>

namespace chordd {
namespace {

constexpr int max_lookups = 64;

std::atomic<int> lookups_running{0};

}  // namespace

/// getaddrinfo cannot be cancelled. Each gets a thread that may outlive the loop, so that one slow name
/// delays neither other names nor the daemon's exit.
struct HostLookup::Errand {
  void report(const Result<std::vector<SocketAddress>>& addresses) {
    const std::lock_guard lock(mutex);
    if (loop == nullptr) return;
    loop->post([weak = done, addresses] {
      if (const auto callback = weak.lock()) (*callback)(addresses);
    });
  }

  std::mutex mutex;
  EventLoop* loop = nullptr;
  std::weak_ptr<Done> done;
};

HostLookup::HostLookup(EventLoop& loop, const Address& address, Done done)
    : done_(std::make_shared<Done>(std::move(done))), errand_(std::make_shared<Errand>()) {
  errand_->loop = &loop;
  errand_->done = done_;
  if (const auto numeric = resolve_host(address, true); numeric || lookups_running >= max_lookups) {
    errand_->report(numeric ? numeric
                            : Error{ErrorCode::Overloaded, "too many host names are being resolved"});
    return;
  }
  ++lookups_running;
  try {
    std::thread([errand = errand_, address] {
      const auto addresses = resolve_host(address, false);
      --lookups_running;
      errand->report(addresses);
    }).detach();
  } catch (const std::system_error& error) {
    --lookups_running;
    errand_->report(make_error(ErrorCode::Overloaded, "no thread can be started to resolve {}: {}",
                               address.host, error.what()));
  }
}

HostLookup::~HostLookup() {
  const std::lock_guard lock(errand_->mutex);
  errand_->loop = nullptr;
}

}  // namespace chordd
