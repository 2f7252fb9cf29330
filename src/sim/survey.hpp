#pragma once

#include <cstddef>
#include <map>
#include <string>
#include <vector>

#include "sim/world.hpp"
#include "view/topology.hpp"

namespace chordd::sim {

/// The true ring: the members whose process is running, kept up to date as they come and go.
class TrueRing {
 public:
  explicit TrueRing(World& world);

  /// Null if there is no member.
  Machine* owner(RingId id) const;
  /// In order of ring ID.
  std::vector<Machine*> members() const;

 private:
  void update(Machine& machine, bool member);

  std::multimap<RingId, Machine*> members_;
  std::map<const Machine*, std::multimap<RingId, Machine*>::iterator> entries_;
};

/// How far the peers' own state is from the truth at one instant. Frozen and leaving peers are left out.
struct Survey {
  static Survey of(World& world, const TrueRing& ring);

  /// One ordered ring, every other peer attached to it, and every name at its true location.
  bool converged() const { return first_flaw.empty(); }

  std::size_t peers = 0;
  std::size_t super_peers = 0;
  std::size_t successor_entries = 0;
  std::size_t wrong_successor_entries = 0;
  std::size_t wrong_names = 0;
  /// Some peer is on its way into the ring.
  bool promoting = false;
  std::string first_flaw;
};

/// The median, over all pairs of running peers or a million of them, of the relative error of the estimated
/// round trip.
std::optional<double> coordinate_error(World& world);

view::Topology topology_of(World& world, const TrueRing& ring);

}  // namespace chordd::sim
