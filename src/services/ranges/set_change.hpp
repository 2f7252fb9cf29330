#pragma once

#include "services/ranges/quorum.hpp"

namespace chordd {

/// One attempt to pass an ID on to a new replica set: the decisions of a Paxos proposer, without its
/// messages.
///
/// The caller carries out each step, reports what came of it, and ends it. Any answer may be missing.
class SetChange {
 public:
  enum class Step {
    /// Prepare goes to the newcomers, the members of other lineages and the proposer, so that they keep
    /// records.
    Enlisting,
    /// Prepare goes to the current members. From now on a write needs the proposed set too.
    Preparing,
    /// The proposer copies from each source to its own disk.
    Pulling,
    /// It copies from its disk to each proposed member.
    Pushing,
    /// Accept goes to the current members that it has copied from.
    Accepting,
    Chosen,
    Failed,
  };

  /// With `forced`, the current set is given up: whoever answers is copied from, and nobody's consent is
  /// needed.
  SetChange(Holder proposer, RangeState from, Proposal proposal, bool forced);

  Step step() const { return step_; }
  const RangeState& from() const { return from_; }
  const Proposal& proposal() const { return proposal_; }
  /// Those that the present step concerns.
  const std::vector<Holder>& addressees() const { return addressees_; }

  /// While enlisting, preparing or accepting.
  void on_vote(const Vote& vote);
  /// While pulling or pushing: the whole range was copied from, or to, this peer.
  void on_copied(PeerId peer);
  void end_step();

 private:
  bool is_member(const Holder& holder) const;
  std::size_t succeeded_of(const ReplicaSet& set) const;
  bool has_majority() const;
  void enter(Step step, std::vector<Holder> addressees);

  Holder proposer_;
  RangeState from_;
  Proposal proposal_;
  bool forced_;
  Step step_ = Step::Enlisting;
  std::vector<Holder> addressees_;
  /// The addressees for which the present step has gone well.
  std::vector<Holder> succeeded_;
  /// Those that keep their records, and then those that were copied from.
  std::vector<Holder> enlisted_;
  std::vector<Holder> sources_;
  /// The one with the highest ballot that a promise has revealed.
  std::optional<Proposal> earlier_;
};

}  // namespace chordd
