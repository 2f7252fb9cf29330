#pragma once

#include <functional>
#include <memory>
#include <string>

#include "core/address.hpp"
#include "core/log.hpp"
#include "net/descriptor.hpp"
#include "net/event_loop.hpp"

namespace chordd {

/// Accepts connections on a listening socket of any family. Short of descriptors, it says so once and waits.
class Listener {
 public:
  Listener(EventLoop& loop, const Log& log, Descriptor socket, std::function<void(Descriptor)> on_accepted);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;
  ~Listener();

 private:
  class Acceptor;
  std::shared_ptr<Acceptor> acceptor_;
};

}  // namespace chordd
