#pragma once

#include <map>

#include "core/environment.hpp"
#include "services/ranges/range_map.hpp"

namespace chordd {

/// A replica's promises to the peers that read through it.
///
/// A **tenure** is a time in which this replica confirms nobody's writes to a range but the reader's own. So
/// a reader that has copied the range within a tenure has all that the replica has confirmed, until that
/// ends. A **lease** promises that the tenure will hold for another second, by holding others' confirmations
/// back.
class LeaseGrants {
 public:
  struct Terms {
    /// Zero if none can be given.
    std::uint64_t tenure = 0;
    bool leased = false;
  };

  /// With `restarted`, a lease of the run before may still be in force.
  LeaseGrants(Environment& env, bool restarted);

  /// A lease is given only for the tenure that the reader names, if that still lasts.
  Terms grant(PeerId reader, RingRange range, std::uint64_t lease_for);
  /// Ends the tenures of all but the writer on these IDs, and returns the time at which their leases end.
  TimePoint revoke(PeerId writer, RingRange ids);
  void when_past(TimePoint until, std::function<void()> action);

 private:
  struct Grant {
    PeerId reader = PeerId::None;
    RingRange range;
    std::uint64_t tenure = 0;
    TimePoint leased_until = TimePoint::min();
    TimePoint last_asked;
  };

  void release_due();

  Environment& env_;
  TimePoint former_leases_until_;
  std::vector<Grant> grants_;
  std::multimap<TimePoint, std::function<void()>> held_back_;
  Timer timer_;
};

}  // namespace chordd
