#include "services/ranges/quorum.hpp"

#include <algorithm>

namespace chordd {

bool Quorum::add(Vote vote) {
  const bool differs = vote.state.sets != known_.sets;
  const std::vector<ReplicaSet> before = differs ? known_.sets : std::vector<ReplicaSet>();
  known_.learn(vote.state);
  votes_[vote.peer] = std::move(vote);
  return differs && known_.sets != before;
}

bool Quorum::has_voted(const Holder& holder) const {
  const auto vote = votes_.find(holder.peer);
  return vote != votes_.end() && vote->second.disk == holder.disk;
}

template <class Counts>
std::size_t Quorum::count(const ReplicaSet& set, const Counts& counts) const {
  return static_cast<std::size_t>(std::ranges::count_if(
      set.members, [&](const Holder& each) { return has_voted(each) && counts(votes_.at(each.peer)); }));
}

std::size_t Quorum::count_successors(const Proposal& proposal) const {
  return count(proposal.set, [&](const Vote& vote) {
    return vote.state.same_current(known_) && vote.state.binds(vote.peer, vote.disk);
  });
}

bool Quorum::other_lineages_read() const {
  return std::all_of(known_.sets.begin() + 1, known_.sets.end(), [&](const ReplicaSet& set) {
    const auto knows_it = [&](const Vote& vote) { return std::ranges::count(vote.state.sets, set) > 0; };
    return count(set, knows_it) >= set.read_quorum();
  });
}

bool Quorum::read() const {
  const auto counts = [&](const Vote& vote) {
    const auto& accepted = vote.state.accepted;
    return vote.state.same_current(known_) &&
           (!accepted || count_successors(*accepted) >= accepted->set.read_quorum());
  };
  const ReplicaSet* current = known_.current();
  return current != nullptr && count(*current, counts) >= current->read_quorum() && other_lineages_read();
}

bool Quorum::written() const {
  const auto reached = [&](const std::optional<Proposal>& proposal) {
    return !proposal || count_successors(*proposal) >= proposal->set.write_quorum();
  };
  // The copy for a promised successor may have passed this record's key already.
  const auto counts = [&](const Vote& vote) {
    return vote.state.same_current(known_) && reached(vote.state.promised) && reached(vote.state.accepted);
  };
  const ReplicaSet* current = known_.current();
  return current != nullptr && count(*current, counts) >= current->write_quorum();
}

bool Quorum::can_change() const {
  const ReplicaSet* current = known_.current();
  if (current == nullptr || !other_lineages_read()) return false;
  const auto up_to_date = [&](const Vote& vote) { return vote.state.same_current(known_); };
  const std::optional<Proposal> binding = accepted();
  return count(*current, up_to_date) >= current->write_quorum() &&
         (!binding || count(binding->set, up_to_date) >= binding->set.write_quorum());
}

std::optional<Proposal> Quorum::accepted() const {
  std::optional<Proposal> highest;
  for (const auto& [peer, vote] : votes_) {
    const auto& accepted = vote.state.accepted;
    if (accepted && vote.state.same_current(known_) && (!highest || highest->ballot < accepted->ballot))
      highest = accepted;
  }
  return highest;
}

std::vector<Holder> Quorum::electorate() const {
  std::vector<Holder> all;
  const auto take = [&](const ReplicaSet& set) {
    for (const Holder& member : set.members) {
      const auto same = [&](const Holder& each) {
        return each.peer == member.peer && each.disk == member.disk;
      };
      if (std::ranges::none_of(all, same)) all.push_back(member);
    }
  };
  const auto take_proposed = [&](const RangeState& state) {
    if (state.promised) take(state.promised->set);
    if (state.accepted) take(state.accepted->set);
  };
  std::ranges::for_each(known_.sets, take);
  take_proposed(known_);
  for (const auto& [peer, vote] : votes_) {
    if (vote.state.same_current(known_) && known_.lists(peer, vote.disk)) take_proposed(vote.state);
  }
  return all;
}

}  // namespace chordd
