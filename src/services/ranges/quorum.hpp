#pragma once

#include <map>

#include "services/ranges/range_state.hpp"

namespace chordd {

/// What a peer knew of one ID at the moment when it answered.
struct Vote {
  PeerId peer = PeerId::None;
  std::uint64_t disk = 0;
  RangeState state;

  bool operator==(const Vote&) const = default;
};

/// Decides whether the peers that have answered are enough to vouch for one ID.
///
/// A vote counts only for a set that the voter knows as the latest. A voter that has taken part in choosing a
/// successor counts only together with a quorum of that successor, so nothing slips between two sets.
class Quorum {
 public:
  explicit Quorum(RangeState known) : known_(std::move(known)) {}

  /// Returns whether the voter knew a later set. The question must then be put again, with that.
  bool add(Vote vote);
  /// The voters have, between them, every write that was safe before the first was asked.
  bool read() const;
  /// A record that all voters have stored is safe.
  bool written() const;
  /// The voters could choose a successor.
  bool can_change() const;
  /// Everybody whose vote may be needed, whether or not it has come.
  std::vector<Holder> electorate() const;
  bool has_voted(const Holder& holder) const;
  /// The proposal with the highest ballot that a member has accepted. It may have been chosen.
  std::optional<Proposal> accepted() const;

  const RangeState& known() const { return known_; }
  const std::map<PeerId, Vote>& votes() const { return votes_; }

 private:
  template <class Counts>
  std::size_t count(const ReplicaSet& set, const Counts& counts) const;
  std::size_t count_successors(const Proposal& proposal) const;
  bool other_lineages_read() const;

  RangeState known_;
  std::map<PeerId, Vote> votes_;
};

}  // namespace chordd
