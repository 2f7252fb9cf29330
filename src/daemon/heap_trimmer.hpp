#pragma once

#include "net/event_loop.hpp"

namespace chordd {

/// Gives freed memory, and the loop's buffers, back to the system every few seconds. Given back at once, the
/// buffers of bulk traffic would each be faulted in anew. Left to itself, glibc gives back only the top of
/// its heap, so a daemon would stay as large as its largest burst.
class HeapTrimmer {
 public:
  /// `release` runs before each trim.
  HeapTrimmer(EventLoop& loop, std::function<void()> release);

 private:
  void trim();

  EventLoop& loop_;
  std::function<void()> release_;
  Timer timer_;
};

}  // namespace chordd
