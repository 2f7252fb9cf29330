#include "services/ranges/range_state.hpp"

#include <algorithm>

#include "core/invariant.hpp"

namespace chordd {

bool ReplicaSet::has(PeerId peer, std::uint64_t disk) const {
  return std::ranges::any_of(members,
                             [&](const Holder& each) { return each.peer == peer && each.disk == disk; });
}

bool ReplicaSet::supersedes(const ReplicaSet& other) const {
  return lineage == other.lineage ? epoch > other.epoch : std::ranges::count(absorbed, other.lineage) > 0;
}

bool RangeState::same_current(const RangeState& other) const {
  if (sets.empty() || other.sets.empty()) return sets.empty() && other.sets.empty();
  return sets.front() == other.sets.front();
}

bool RangeState::lists(PeerId peer, std::uint64_t disk) const {
  return std::ranges::any_of(sets, [&](const ReplicaSet& each) { return each.has(peer, disk); });
}

void RangeState::learn(const ReplicaSet& chosen) {
  const auto as_late = [&](const ReplicaSet& each) {
    return each.supersedes(chosen) || (each.lineage == chosen.lineage && each.epoch == chosen.epoch);
  };
  if (std::ranges::any_of(sets, as_late)) return;
  std::erase_if(sets, [&](const ReplicaSet& each) { return chosen.supersedes(each); });
  const auto place = std::ranges::upper_bound(sets, chosen.lineage, std::greater(), &ReplicaSet::lineage);
  const bool becomes_current = place == sets.begin();
  sets.insert(place, chosen);
  sets.resize(std::min(sets.size(), max_sets));
  if (becomes_current) *this = RangeState{sets};
}

void RangeState::learn(const RangeState& other) {
  for (const ReplicaSet& each : other.sets) learn(each);
  if (!same_current(other)) return;
  waited = std::max(waited, other.waited);
  for (const std::string& name : other.forgotten) {
    if (forgotten.size() < max_forgotten) forgotten.insert(name);
  }
}

void RangeState::promise(const RangeState& from, const Proposal& proposal) {
  if (same_current(from) && (!promised || promised->ballot < proposal.ballot)) promised = proposal;
}

void RangeState::accept(const RangeState& from, const Ballot& ballot) {
  if (!same_current(from) || !promised || promised->ballot != ballot) return;
  invariant(!accepted || accepted->ballot <= ballot, "nothing is accepted beyond the promise");
  accepted = promised;
}

}  // namespace chordd
