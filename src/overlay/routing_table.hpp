#pragma once

#include <span>
#include <vector>

#include "overlay/long_links.hpp"

namespace chordd {

/// The part of a frame's search for an owner that is carried from hop to hop.
struct Course {
  wire::Approach approach = wire::APPROACH_SEARCHING;
  bool clockwise = false;

  auto operator<=>(const Course&) const = default;
};

struct NextHop {
  /// Null if no choice can be made until the ring has mended. Valid until the ring or the long links change.
  const Contact* contact = nullptr;
  Course course;
};

/// Chooses next hops among a member's neighbours, successors and long links.
class RoutingTable {
 public:
  RoutingTable(const Settings& settings, const Self& self, const Links& links, const Ring& ring,
               const LongLinks& long_links)
      : settings_(settings), self_(self), links_(links), ring_(ring), long_links_(long_links) {}

  /// For an ID that this peer does not own.
  NextHop toward(RingId id, Course course, std::span<const PeerId> avoid = {}) const;
  /// The live peers that there are links to, which a broadcast is split among; the successor comes first.
  std::vector<const Contact*> linked(std::span<const PeerId> avoid) const;

 private:
  bool fit(const Contact& contact, std::span<const PeerId> avoid) const;
  std::uint64_t cost_of_hop(PeerId peer) const;
  const Contact* closest(RingId id, bool clockwise, std::span<const PeerId> avoid) const;

  const Settings& settings_;
  const Self& self_;
  const Links& links_;
  const Ring& ring_;
  const LongLinks& long_links_;
};

}  // namespace chordd
