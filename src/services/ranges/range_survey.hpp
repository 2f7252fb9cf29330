#pragma once

#include <memory>

#include "services/ranges/holder_locator.hpp"
#include "services/ranges/replica.hpp"

namespace chordd {

/// What an owner has found out about its arc.
struct Findings {
  /// The votes of all that have answered.
  Quorum quorum(const RangeState& known, RingId id) const;
  bool anybody_promotes() const;

  /// Of those that have answered, the owner included.
  std::map<PeerId, Standing> standings;
  /// The first three peers, from the owner on, that may be made holders.
  std::vector<Holder> willing;
  /// Those that were asked in vain.
  std::set<PeerId> absent;
  /// Of those, the ones that run release 0.1.
  std::set<PeerId> first_release;
  /// A peer of release 0.1 is the predecessor or a replica, or was asked to make the first set.
  bool first_release_near = false;
  /// Why the owner of ID 0 cannot make the first set.
  std::optional<Error> founding_failure;
};

/// One round of an owner's questions: to the holders of its arc, to those that should hold it, and if that is
/// not enough to whoever else may know. Both sides learn the other's sets. It ends when it is destroyed.
class RangeSurvey : public std::enable_shared_from_this<RangeSurvey> {
 public:
  struct Parts {
    Overlay& overlay;
    const SuperPeerList& super_peers;
    VersionClock& time;
    RangeTable& table;
    const Replica& replica;
    HolderLocator& locator;
  };

  /// With `found`, the owner of ID 0 is asked to make the network's first set.
  RangeSurvey(Parts parts, RingRange arc, bool found, std::function<void(Findings)> done);

  /// `done` may destroy the survey.
  void start(const std::vector<Holder>& also_ask);
  /// `done` will not run. For when it may be destroyed from inside one of its own steps.
  void cancel() { requests_.cancel(); }

 private:
  void advance();
  void ask_candidates();
  void ask_holders();
  void ask(const Holder& holder);
  void ask(Rpc::Addressee addressee, PeerId peer);
  void on_answer(PeerId peer, const Result<wire::Listing>& answer);

  Parts parts_;
  RingRange arc_;
  bool found_;
  std::function<void(Findings)> done_;
  /// The other super peers in ring order, as far as they may be needed.
  std::vector<Contact> candidates_;
  bool all_listed_ = false;
  CancelScope requests_;
  /// PeerId::None stands for the owner of ID 0.
  std::set<PeerId> asked_;
  std::set<PeerId> pending_;
  Findings findings_;
};

}  // namespace chordd
