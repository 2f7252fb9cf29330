#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <string>

#include "chord/message.hpp"

namespace chord {

/// A write that is on the disks of a majority of its replicas.
struct Stored {
  /// How many super peers keep it: three, or fewer if the network has no more.
  unsigned copies = 0;
};

struct PutOptions {
  /// After this long the key is gone. Zero: never.
  std::chrono::milliseconds ttl{};
  std::chrono::milliseconds timeout = default_timeout;
};

struct PushOptions {
  /// How often a job is handed out before it moves to the queue NAME.dead. Zero: the setting queue.tries.
  unsigned tries = 0;
  std::chrono::milliseconds timeout = default_timeout;
};

struct TakeOptions {
  /// For a job, if there is none. Zero does not wait, and `forever` waits until there is one.
  std::chrono::milliseconds wait{};
  /// At most 1,000, and fewer once they add up to about a megabyte.
  std::size_t most = 1;
  /// For the network, on top of the wait.
  std::chrono::milliseconds timeout = default_timeout;
};

/// It is leased to the Node that took it, until that finishes it, fails it or is destroyed.
struct Job {
  std::string payload;
  /// How often it has been handed out, this time included.
  unsigned tries = 0;
  std::uint64_t token = 0;
};

struct QueueStat {
  std::size_t ready = 0;
  std::size_t leased = 0;
  unsigned copies = 0;
};

}  // namespace chord
