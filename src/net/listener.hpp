#pragma once

#include <functional>

#include "core/log.hpp"
#include "net/read_watch.hpp"
#include "net/shortage.hpp"

namespace chordd {

/// Accepts connections on a listening socket of any family. Short of descriptors, it says so once and waits.
class Listener {
 public:
  Listener(EventLoop& loop, const Log& log, Descriptor socket, std::function<void(Descriptor)> on_accepted);
  Listener(const Listener&) = delete;
  Listener& operator=(const Listener&) = delete;

 private:
  void accept();
  void pause(int error);

  EventLoop& loop_;
  const Log& log_;
  std::function<void(Descriptor)> on_accepted_;
  Shortage shortage_;
  ReadWatch socket_;
};

}  // namespace chordd
