#pragma once

#include <functional>
#include <utility>
#include <vector>

namespace chordd {

/// Tells the parts of one peer about an event, in the order in which they were wired. The parts live and die
/// together, so there is no disconnecting.
template <class... Args>
class Signal {
 public:
  void connect(std::function<void(Args...)> slot) { slots_.push_back(std::move(slot)); }

  void operator()(Args... args) const {
    for (const auto& slot : slots_) slot(args...);
  }

 private:
  std::vector<std::function<void(Args...)>> slots_;
};

}  // namespace chordd
