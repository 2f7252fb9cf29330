#pragma once

#include <functional>
#include <memory>

#include "net/descriptor.hpp"
#include "net/event_loop.hpp"

namespace chordd {

/// Owns a descriptor, and calls its action in each turn of the loop in which there is something to read.
class ReadWatch {
 public:
  ReadWatch(EventLoop& loop, Descriptor descriptor, std::function<void()> action);

  int get() const;
  /// For the action to call: it is not called again for so long.
  void pause(Duration duration);

 private:
  class Waiter;

  std::shared_ptr<Waiter> waiter_;
};

}  // namespace chordd
