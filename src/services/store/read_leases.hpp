#pragma once

#include "services/ranges/holder_locator.hpp"
#include "services/ranges/lease_grants.hpp"
#include "services/ranges/range_table.hpp"
#include "services/records/anti_entropy.hpp"

namespace chordd {

/// The reader's side of LeaseGrants: what this peer has copied under which tenure, and when that lets it
/// answer from its own disk alone.
///
/// That is safe because this peer and the lease's giver are a read quorum. Any safe write, and any choice of
/// a successor, has gone through one of the two, and the giver confirms none of those while the lease lasts.
class ReadLeases {
 public:
  ReadLeases(Overlay& overlay, LocalStore& local_store, VersionClock& time, const AntiEntropy& anti_entropy,
             const RangeTable& table, HolderLocator& locator);

  /// This peer's disk has every safe write at that ID.
  bool sure(RingId id) const;
  /// The tenure to ask that member for a lease on; zero if there is none.
  std::uint64_t tenure_with(PeerId member, RingRange range) const;
  /// The first ID of each range that has been copied under a tenure, and who has granted that.
  std::vector<std::pair<RingId, PeerId>> givers() const;
  /// A member has answered a question that was sent at `asked`. If the range has not been copied under its
  /// tenure, that is begun.
  void note(const Holder& member, RingRange range, const ReplicaSet& set, LeaseGrants::Terms terms,
            TimePoint asked);
  /// Whether all of some range, with that set, has been copied under the tenure.
  bool copied_under(std::uint64_t tenure, const ReplicaSet& set) const;

 private:
  struct Lease {
    RingRange range;
    ReplicaSet set;
    PeerId giver = PeerId::None;
    std::uint64_t tenure = 0;
    /// Set until the range has been copied.
    std::shared_ptr<RangeSync> copying;
    TimePoint until = TimePoint::min();
  };

  void copy(const Holder& member, Lease& lease);

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  const AntiEntropy& anti_entropy_;
  const RangeTable& table_;
  HolderLocator& locator_;
  /// By the first ID; they do not overlap.
  std::map<RingId, Lease> leases_;
  /// After a copy has failed, no other is begun before then.
  TimePoint next_copy_ = TimePoint::min();
};

}  // namespace chordd
