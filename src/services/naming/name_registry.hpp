#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "core/lru_map.hpp"
#include "overlay/successor_copies.hpp"
#include "services/naming/lease_table.hpp"
#include "services/naming/name_hints.hpp"

namespace chordd {

/// A super peer's share of the naming DHT: the names in its arc, and copies of its two predecessors' names.
class NameRegistry {
 public:
  explicit NameRegistry(Overlay& overlay);

  /// Before leaving: brings the successors' copies up to date.
  void hand_over();
  const LeaseTable& table() const { return table_; }

  /// Raised here as it is broadcast to all others.
  Signal<const wire::Rebind&> rebind_needed;

 private:
  void on_bind(const Caller& caller, const wire::Bind& question);
  void on_resolve(const Caller& caller, const wire::Resolve& question);
  void on_copies(const Contact& from, const wire::CopyLeases& message);
  void on_hand_over(const Contact& from, const wire::HandOverLeases& message);
  void on_arc_moved(RingId old_start);
  void pass_strays_back();
  void on_ring_changed();

  /// A name that is missing here may yet be bound again, so its absence means nothing for now.
  bool unsure() const { return env_.now() < std::max(unsure_until_, awaiting_until_); }
  bool has_copies(RingId after, RingId last);
  LeaseTable::Outcome store(const Lease& lease, LeaseTable::Tie tie);
  LeaseTable::Outcome store_passed_on(const Lease& lease, LeaseTable::Tie tie);
  void copy(PeerId replica, const std::vector<const Lease*>& leases, bool whole_arc);
  void pass_back(const std::vector<const Lease*>& leases, std::uint32_t hops);

  Overlay& overlay_;
  Environment& env_;
  LeaseTable table_;
  NameHints hints_;
  /// Names in the table that were handed over for a peer further back, while there was no predecessor.
  std::map<std::string, Name> strays_;
  SuccessorCopies replicas_;
  /// The arcs that this peer has whole copies of: where each starts, by where it ends.
  LruMap<std::uint64_t, RingId> copied_arcs_;
  TimePoint unsure_until_ = TimePoint::min();
  /// A joiner waits for its successor's hand-over.
  TimePoint awaiting_until_ = TimePoint::min();
  /// Where the arc began that was last handed to the predecessor, in case that must be repeated.
  std::optional<RingId> handed_from_;
  Timer sweep_timer_;
};

}  // namespace chordd
