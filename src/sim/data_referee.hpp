#pragma once

#include <map>
#include <optional>

#include "sim/judge.hpp"

namespace chordd::sim {

/// A former holder may still drop its spare copy so long after the three holders said that they had theirs.
inline constexpr Duration word_in_flight = 2s;

/// How the questions of one kind were answered.
struct Answers {
  std::size_t unmarked = 0;
  std::size_t provisional = 0;
  /// Refused, or not answered in time.
  std::size_t refused = 0;
};

/// What the judges of the store and of the queues share: which faults have struck, and so what may be
/// refused, marked or lost.
class DataReferee {
 public:
  DataReferee(World& world, Judge& judge) : world_(world), judge_(judge) {}

  /// A host has failed. Joins and orderly leaves are no failures.
  void note_failure() { last_failure_ = world_.now(); }
  /// Some peers may be unable to talk to others until then.
  void note_impairment(Duration until);
  void note_leaving(const Machine& machine);
  /// The operator has given up on hosts, so what only they had may be missing from now on.
  void note_forgetting() { last_forgetting_ = world_.now(); }
  bool forgotten() const { return forgotten_since(Duration::zero()); }
  bool forgotten_since(Duration time) const { return last_forgetting_ >= time; }
  /// A peer has ended an orderly leave. If no fault was in its way, it must have taken no range's majority
  /// with it.
  void note_left(const Machine& leaver);

  /// Whether a peer that is just ending its orderly leave had somebody to hand over to, all the while.
  bool could_hand_over(const Machine& leaver) const;
  /// The same, for one record. `copy_lost` is when a disk that had it last failed. A leaver that has handed
  /// the record over cannot help it if that happens before it has gone.
  bool could_hand_over(const Machine& leaver, Duration copy_lost) const {
    return could_hand_over(leaver) && copy_lost < leaves_.at(&leaver).begun;
  }
  bool left_in_order(const Machine& machine) const;
  /// Names a peer that has begun to leave and is still there; empty if there is none.
  std::string lingering() const;

  /// The trial is void if it is still open after the deadline, which means that its peer has stopped.
  std::size_t open(std::vector<Trial>& trials);
  /// A refusal or a mark breaks an invariant in calm, and in a network where no host or link has ever failed.
  void close(Trial& trial, Answers& answers, const Party& from, std::string_view what,
             const std::optional<Error>& error, bool provisional);

 private:
  struct Leave {
    std::uint64_t life = 0;
    Duration begun{};
    /// Those that were in the network then, and can be super peers.
    std::vector<Party> heirs;
  };

  bool failed() const { return last_failure_ != Duration::min(); }
  bool takes_majority(const Machine& leaver, RingId id) const;

  World& world_;
  Judge& judge_;
  Duration last_failure_ = Duration::min();
  Duration last_forgetting_ = Duration::min();
  Duration impaired_until_ = Duration::min();
  std::map<const Machine*, Leave> leaves_;
};

/// It is running or will run again, so what is on its disk is not lost.
inline bool has_disk(const Machine& machine) {
  return machine.started() || !machine.retired;
}

}  // namespace chordd::sim
