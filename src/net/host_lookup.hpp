#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "net/event_loop.hpp"
#include "net/sockets.hpp"

namespace chordd {

/// Resolves a host off the loop. Destroying it cancels; `done` never runs from inside the constructor, and
/// may destroy it.
class HostLookup {
 public:
  using Done = Callback<std::vector<SocketAddress>>;

  HostLookup(EventLoop& loop, const Address& address, Done done);
  HostLookup(const HostLookup&) = delete;
  HostLookup& operator=(const HostLookup&) = delete;
  ~HostLookup();

 private:
  struct Errand;

  std::shared_ptr<Done> done_;
  std::shared_ptr<Errand> errand_;
};

}  // namespace chordd
