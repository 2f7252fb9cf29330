#pragma once

#include <cstddef>
#include <memory>
#include <vector>

#include "core/random.hpp"
#include "core/ring_id.hpp"
#include "core/settings.hpp"

namespace chordd {

/// Decides where a super peer's long links point. LongLinks finds the owners and keeps the links.
class LongLinkPolicy {
 public:
  struct Traits {
    /// Routes may go anticlockwise, and over links that other peers drew.
    bool both_ways = false;
    bool lookahead = false;
    std::size_t max_incoming = 512;
  };

  /// What a policy may know of the ring.
  struct Place {
    RingId predecessor;
    RingId self;
    RingId successor;
    double ring_size = 1;
  };

  static std::unique_ptr<LongLinkPolicy> make(const Settings& settings, Random& random);

  virtual ~LongLinkPolicy() = default;
  virtual Traits traits() const = 0;
  /// The IDs whose owners are to be linked. Asked again after each change of the ring.
  virtual std::vector<RingId> targets(const Place& place) = 0;
  /// The owner of this target takes no more links.
  virtual void refused(RingId /*target*/) {}
};

}  // namespace chordd
