#include "services/ranges/range_rules.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {

RangeHealth assess(const Quorum& quorum) {
  RangeHealth health{quorum.can_change(), quorum.read()};
  std::vector<ReplicaSet> sets = quorum.known().sets;
  if (const auto accepted = quorum.accepted(); accepted && !health.majority) sets.push_back(accepted->set);
  for (const ReplicaSet& set : sets) {
    for (const Holder& each : set.members) {
      std::vector<std::string>& names = quorum.has_voted(each) ? health.present : health.awaited;
      if (std::ranges::count(names, each.name) == 0) names.push_back(each.name);
    }
  }
  std::ranges::sort(health.present);
  std::ranges::sort(health.awaited);
  return health;
}

bool was_rolled_back(const Findings& findings, const RangeState& state) {
  const auto rolled_back = [&](const Holder& holder) {
    const auto standing = findings.standings.find(holder.peer);
    if (standing == findings.standings.end()) return findings.first_release.contains(holder.peer);
    return standing->second.rolled_back && standing->second.disk != holder.disk;
  };
  return std::ranges::any_of(
      state.sets, [&](const ReplicaSet& set) { return std::ranges::any_of(set.members, rolled_back); });
}

bool all_forgotten(const RangeHealth& health, const RangeState& state) {
  return !state.forgotten.empty() && std::ranges::all_of(health.awaited, [&](const std::string& name) {
    return state.forgotten.contains(lower_ascii(name));
  });
}

std::vector<Holder> choose_members(const Findings& findings, const RangeState& state, bool forced) {
  std::vector<Holder> members = findings.willing;
  const std::vector<Holder> former = state.sets.empty() ? std::vector<Holder>() : state.current()->members;
  const auto is_new = [&](const Holder& each) {
    return std::ranges::count(members, each.peer, &Holder::peer) == 0;
  };
  // The successor list may be short for a moment, which is no reason to keep fewer copies.
  for (const Holder& each : former) {
    const auto standing = findings.standings.find(each.peer);
    const bool stays = standing != findings.standings.end() && standing->second.disk == each.disk &&
                       standing->second.willing();
    if (members.size() < full_copies && stays && is_new(each)) members.push_back(each);
  }
  // Beside two that are here, one that may come back does no harm, and then any two of them are a majority.
  for (const Holder& each : former) {
    const bool may_return =
        !findings.standings.contains(each.peer) && !state.forgotten.contains(lower_ascii(each.name));
    if (members.size() + 1 == full_copies && !forced && may_return && is_new(each)) members.push_back(each);
  }
  std::ranges::sort(members);
  return members;
}

bool has_loose_ends(const Findings& findings, const RangePiece& piece) {
  const RangeState& state = piece.value;
  if (state.sets.size() > 1 || state.waited > Duration::zero() || !state.forgotten.empty()) return true;
  return std::ranges::any_of(findings.standings, [&](const auto& entry) {
    return std::ranges::any_of(entry.second.pieces, [&](const RangePiece& theirs) {
      return overlap(theirs.range, piece.range) && theirs.value.promised && theirs.value.same_current(state);
    });
  });
}

ReplicaSet successor_of(const RangeState& state, std::vector<Holder> members, std::uint64_t lineage,
                        std::uint64_t epoch) {
  std::set<std::uint64_t, std::greater<>> absorbed;
  for (const ReplicaSet& each : state.sets) {
    absorbed.insert(each.lineage);
    absorbed.insert(each.absorbed.begin(), each.absorbed.end());
  }
  absorbed.erase(lineage);
  ReplicaSet set{lineage, epoch, std::move(members), {absorbed.begin(), absorbed.end()}};
  // Those that are being absorbed now must stay on the list.
  std::ranges::stable_partition(set.absorbed, [&](std::uint64_t each) {
    return std::ranges::count(state.sets, each, &ReplicaSet::lineage) > 0;
  });
  set.absorbed.resize(std::min(set.absorbed.size(), ReplicaSet::max_absorbed));
  std::ranges::sort(set.absorbed);
  return set;
}

std::uint64_t next_round(const Quorum& quorum) {
  std::uint64_t highest = 0;
  for (const auto& [peer, vote] : quorum.votes()) {
    if (vote.state.promised) highest = std::max(highest, vote.state.promised->ballot.round);
  }
  return highest + 1;
}

}  // namespace chordd
