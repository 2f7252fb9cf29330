#include "services/ranges/set_change.hpp"

#include <algorithm>

#include "core/invariant.hpp"

namespace chordd {
namespace {

bool among(const std::vector<Holder>& holders, const Holder& holder) {
  return std::ranges::any_of(
      holders, [&](const Holder& each) { return each.peer == holder.peer && each.disk == holder.disk; });
}

template <class Keep>
std::vector<Holder> those(const std::vector<Holder>& holders, const Keep& keep) {
  std::vector<Holder> kept;
  for (const Holder& each : holders) {
    if (keep(each) && !among(kept, each)) kept.push_back(each);
  }
  return kept;
}

}  // namespace

SetChange::SetChange(Holder proposer, RangeState from, Proposal proposal, bool forced)
    : proposer_(std::move(proposer)),
      from_(std::move(from)),
      proposal_(std::move(proposal)),
      forced_(forced) {
  invariant(forced_ || from_.current() != nullptr, "only a set that exists can consent");
  std::vector<Holder> all = proposal_.set.members;
  all.push_back(proposer_);
  for (const ReplicaSet& set : from_.sets) all.insert(all.end(), set.members.begin(), set.members.end());
  addressees_ = those(all, [&](const Holder& each) { return !is_member(each); });
}

bool SetChange::is_member(const Holder& holder) const {
  return from_.current() != nullptr && from_.current()->has(holder.peer, holder.disk);
}

void SetChange::on_vote(const Vote& vote) {
  invariant(step_ == Step::Enlisting || step_ == Step::Preparing || step_ == Step::Accepting,
            "a vote belongs to a step that asked for one");
  const Holder voter{vote.peer, vote.disk};
  if (!among(addressees_, voter) || among(succeeded_, voter) || !vote.state.same_current(from_)) return;
  const std::optional<Proposal>& answer =
      step_ == Step::Accepting ? vote.state.accepted : vote.state.promised;
  // Whatever ballot an outsider has promised, it keeps its records until the successor is known.
  if (!answer || (step_ != Step::Enlisting && answer->ballot != proposal_.ballot)) return;
  succeeded_.push_back(
      *std::ranges::find_if(addressees_, [&](const Holder& each) { return among({voter}, each); }));
  const std::optional<Proposal>& accepted = vote.state.accepted;
  if (step_ == Step::Preparing && accepted && (!earlier_ || earlier_->ballot < accepted->ballot))
    earlier_ = accepted;
}

void SetChange::on_copied(PeerId peer) {
  invariant(step_ == Step::Pulling || step_ == Step::Pushing, "a copy belongs to a step that asked for one");
  for (const Holder& each : addressees_) {
    if (each.peer == peer && !among(succeeded_, each)) succeeded_.push_back(each);
  }
}

std::size_t SetChange::succeeded_of(const ReplicaSet& set) const {
  return those(set.members, [&](const Holder& each) { return among(succeeded_, each); }).size();
}

bool SetChange::has_majority() const {
  return forced_ || succeeded_of(*from_.current()) >= from_.current()->write_quorum();
}

void SetChange::enter(Step step, std::vector<Holder> addressees) {
  step_ = step;
  addressees_ = std::move(addressees);
  succeeded_.clear();
}

void SetChange::end_step() {
  switch (step_) {
    case Step::Enlisting:
      enlisted_ = succeeded_;
      return enter(Step::Preparing,
                   from_.current() != nullptr ? from_.current()->members : std::vector<Holder>());
    case Step::Preparing:
      enlisted_.insert(enlisted_.end(), succeeded_.begin(), succeeded_.end());
      // What a member has accepted may have been chosen, and then nothing else may be.
      if (!has_majority() || !among(enlisted_, proposer_) ||
          (!forced_ && earlier_ && earlier_->set != proposal_.set))
        return enter(Step::Failed, {});
      return enter(Step::Pulling,
                   those(enlisted_, [&](const Holder& each) { return from_.lists(each.peer, each.disk); }));
    case Step::Pulling: {
      const auto read = [&](const ReplicaSet& set) {
        return forced_ || succeeded_of(set) >= set.read_quorum();
      };
      if (!has_majority() || !std::ranges::all_of(from_.sets, read)) return enter(Step::Failed, {});
      sources_ = succeeded_;
      return enter(Step::Pushing,
                   those(proposal_.set.members, [&](const Holder& each) { return among(enlisted_, each); }));
    }
    case Step::Pushing:
      if (succeeded_of(proposal_.set) < proposal_.set.write_quorum()) return enter(Step::Failed, {});
      if (forced_) return enter(Step::Chosen, {});
      return enter(Step::Accepting, those(sources_, [&](const Holder& each) { return is_member(each); }));
    case Step::Accepting:
      return enter(has_majority() ? Step::Chosen : Step::Failed, {});
    case Step::Chosen:
    case Step::Failed:
      break;
  }
  invariant(false, "an attempt ends only once");
}

}  // namespace chordd
