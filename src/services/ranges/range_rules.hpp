#pragma once

#include "services/ranges/range_survey.hpp"

// An owner's decisions about one piece of its arc, apart from the messages that carry them out.
namespace chordd {

/// Who holds a piece, as of the last survey.
struct RangeHealth {
  /// Enough holders answer for safe writes, and for a change of the set.
  bool majority = true;
  /// Enough answer for reads. One of two is enough for that.
  bool readable = true;
  /// It lacks its majority because of release 0.1, whose super peers keep it by their own rule or did so.
  bool first_release = false;
  std::vector<std::string> present;
  std::vector<std::string> awaited;
  /// Since when it has been without its majority.
  TimePoint lacking_since = never;

  bool operator==(const RangeHealth&) const = default;
};

/// Without `lacking_since`.
RangeHealth assess(const Quorum& quorum);
/// Whether a holder runs release 0.1, or has done so since the set was made.
bool was_rolled_back(const Findings& findings, const RangeState& state);
/// Whether an operator has declared lost all the hosts that are awaited.
bool all_forgotten(const RangeHealth& health, const RangeState& state);
/// Who should hold the piece, in order of their peer IDs; empty if nobody stays.
std::vector<Holder> choose_members(const Findings& findings, const RangeState& state, bool forced);
/// Whether the current set has to be replaced even by one with the same members, to end something that
/// belongs to it.
bool has_loose_ends(const Findings& findings, const RangePiece& piece);
/// A set with these members that supersedes all that `state` has.
ReplicaSet successor_of(const RangeState& state, std::vector<Holder> members, std::uint64_t lineage,
                        std::uint64_t epoch);
/// Higher than that of any promise that the voters have made.
std::uint64_t next_round(const Quorum& quorum);

}  // namespace chordd
