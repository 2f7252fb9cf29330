#pragma once

#include "core/log.hpp"
#include "net/event_loop.hpp"
#include "net/shortage.hpp"

namespace chordd {

/// Address space that is set aside and never touched. When an allocation fails, it is given up so that the
/// allocation succeeds, and the peer takes on no more data until it can be set aside again. One a process.
class MemoryReserve {
 public:
  MemoryReserve(EventLoop& loop, const Log& log);
  MemoryReserve(const MemoryReserve&) = delete;
  MemoryReserve& operator=(const MemoryReserve&) = delete;
  ~MemoryReserve();

 private:
  static void on_failed_allocation();
  void on_spent();
  void recover();

  EventLoop& loop_;
  const Log& log_;
  Shortage shortage_;
  Timer timer_;
};

}  // namespace chordd
