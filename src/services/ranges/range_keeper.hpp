#pragma once

#include "chord/data.hpp"
#include "chord/status.hpp"
#include "core/backoff.hpp"
#include "services/discovery/known_peers.hpp"
#include "services/ranges/range_move.hpp"
#include "services/ranges/range_rules.hpp"
#include "services/records/anti_entropy.hpp"

namespace chordd {

/// The owner's care for the ranges in its arc: it surveys who holds them, knows which can vouch for their
/// records, and moves each to the peers that follow it on the ring, one at a time.
class RangeKeeper {
 public:
  enum class Rule {
    /// This peer has never heard of a write, so it takes the store for empty.
    Unused,
    /// The owner and its two successors answer, whoever they are, as in release 0.1.
    FirstRelease,
    /// The recorded replica set answers.
    Recorded,
  };

  /// What a request is for, and so what it has to wait for.
  enum class Need { Read, Write, Findings };

  struct Parts {
    Overlay& overlay;
    const PersistentState& persistent_state;
    const SuperPeerList& super_peers;
    const KnownPeers& known_peers;
    LocalStore& local_store;
    VersionClock& time;
    const QuorumGuard& quorum_guard;
    AntiEntropy& anti_entropy;
    RangeTable& table;
    const Replica& replica;
    HolderLocator& locator;
  };

  explicit RangeKeeper(Parts parts);

  Rule rule(RingId id) const;
  /// Runs the action once this peer owns the ID and knows whom to ask, which may be at once; or never.
  void when_ready(RingId id, Need need, std::function<void()> action);
  /// For a write's action, which also runs if the network's first set could not be stored: why that was.
  std::optional<Error> unfounded(RingId id) const;
  /// The present arc has been surveyed, so a missing majority is more than this peer's ignorance.
  bool surveyed() const { return surveyed_; }
  const RangeMap<RangeHealth>& health() const { return health_; }
  /// As of a survey of the present arc.
  bool lacks_majority(RingId id) const { return surveyed_ && lacks_majority(RingRange{id, id}); }
  /// Whether a provisional write of that time belongs to the present outage. An earlier one has been merged.
  bool awaits_merge(RingId id, std::uint64_t written_at) const;
  /// The missing holders that have not been forgotten.
  std::vector<std::string> awaited(RingId id) const;
  /// When a holder was last missing anywhere in the arc: one that a survey did not find, or this peer itself
  /// before a restart. It may have been replaced since.
  TimePoint last_missed_holder() const { return last_missed_holder_; }
  chord::RangeCondition condition(RingId id) const;
  chord::StoreHealth summary() const;
  const Findings& findings() const { return findings_; }
  RingRange arc() const { return {overlay_.ring.arc_start() + 1, overlay_.self.ring_id()}; }
  /// Why there is no answer for an ID at which a quorum has just failed. Empty if one may be given, marked.
  std::optional<Error> refusal(RingId id, chord::Consistency consistency, bool provisional_record);
  /// What will become of some IDs of the arc.
  wire::Surveyed::Outlook outlook(RingRange range) const;

  /// Has the arc surveyed at once.
  void review_soon();
  /// A quorum has failed there.
  void doubt(RingId id);
  /// The range then gets a new epoch once its majority is back, however short the outage was.
  void note_provisional_write(RingId id);
  /// Declares a host lost for a piece of the arc. Returns whether that piece might have waited for it.
  bool forget(RingRange range, const std::string& name);

 private:
  /// Between surveys while something is amiss.
  static constexpr Backoff::Rule survey_backoff{50ms, 5s, 2};

  struct Plan {
    RingRange range;
    ReplicaSet set;
    bool forced = false;
    /// It is this owner's own idea, rather than one that a member has accepted.
    bool optional = true;
  };

  /// What a holder reports of itself, and since when.
  struct Reported {
    std::uint64_t disk = 0;
    bool willing = false;
    TimePoint since = never;
  };

  struct Waiting {
    RingId id;
    Need need = Need::Read;
    std::function<void()> action;
  };

  void on_compare(const Caller& caller, const wire::Compare& question);
  void on_report(const Caller& caller, const Standing& standing, RingRange range, wire::Surveyed& answer);
  bool note_report(PeerId peer, const Standing& standing);
  void on_ring_changed();
  void on_table_changed();
  void start_over();
  void drop_survey();
  void survey_soon();
  void survey();
  void on_findings(Findings findings);
  void review_upgrade();
  void assess_arc();
  RangeHealth assess_piece(const RangePiece& piece);
  bool lacks_majority(RingRange range) const;
  std::vector<std::string> missing_after(RingId id) const;
  bool awaits_promotion() const;
  bool awaits_findings() const;
  std::optional<Plan> next_plan() const;
  std::optional<Plan> plan_for(const RangePiece& piece) const;
  bool gives_up(const RangePiece& piece) const;
  void begin_move(const Plan& plan);
  void end_move(bool chosen);
  bool ready(RingId id, Need need) const;
  bool wants_first_set() const;
  void fail_founding(const Error& error);
  void release_waiting();

  Parts parts_;
  Overlay& overlay_;
  Environment& env_;
  RangeTable& table_;

  /// The arc and the neighbours for which the findings hold, and the states that they were about.
  std::optional<RingRange> arc_;
  std::vector<PeerId> neighbours_;
  std::vector<RangeState> surveyed_states_;
  bool surveyed_ = false;
  Findings findings_;
  RangeMap<RangeHealth> health_;
  TimePoint last_missed_holder_ = TimePoint::min();
  std::shared_ptr<RangeSurvey> survey_;
  /// Something has happened that the last survey, or the one under way, may have missed.
  bool outdated_ = false;
  /// The survey under way follows a change. Periodic repeats may go on for ever, so they are no progress.
  bool survey_follows_change_ = false;
  /// Peers that the next survey must include: those that have reported news, or should hear of a move.
  std::vector<Holder> also_ask_;
  LruMap<PeerId, Reported> reported_{256};
  /// Until then a peer that was promoted may be about to appear.
  TimePoint promotion_until_ = TimePoint::min();
  /// Until then another owner waits for the network's first set.
  TimePoint founding_asked_until_ = TimePoint::min();
  std::optional<Error> founding_failure_;

  std::shared_ptr<RangeMove> move_;
  std::optional<Plan> plan_;
  std::vector<Holder> former_holders_;
  int failed_moves_ = 0;

  std::vector<Waiting> waiting_;
  Backoff backoff_;
  Timer survey_timer_;
  Timer release_timer_;
};

}  // namespace chordd
