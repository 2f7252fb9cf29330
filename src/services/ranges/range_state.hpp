#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "core/identity.hpp"
#include "core/ring_id.hpp"
#include "core/time.hpp"

// Who holds the records at one ring ID, as one peer knows it. Ranges of IDs are only a way to treat many IDs
// alike: every rule here holds for each ID on its own.
namespace chordd {

/// How many copies a range has if the network has enough super peers.
inline constexpr std::size_t full_copies = 3;

/// A peer with one particular disk.
struct Holder {
  PeerId peer = PeerId::None;
  std::uint64_t disk = 0;
  /// Where to look for it, and what to call it.
  RingId ring_id;
  std::string name;

  auto operator<=>(const Holder&) const = default;
};

/// The holders of a range for one epoch.
///
/// Invariant: when a set is chosen, a write quorum of it has every write that was safe under the one before.
struct ReplicaSet {
  static constexpr std::size_t max_absorbed = 8;

  bool has(PeerId peer, std::uint64_t disk) const;
  bool supersedes(const ReplicaSet& other) const;
  std::size_t write_quorum() const { return members.size() / 2 + 1; }
  /// The fewest that meet every write quorum.
  std::size_t read_quorum() const { return members.size() - write_quorum() + 1; }
  bool operator==(const ReplicaSet&) const = default;

  /// Networks that began to store apart, and have merged since, have different lineages.
  std::uint64_t lineage = 0;
  std::uint64_t epoch = 0;
  /// In order of their peer IDs.
  std::vector<Holder> members;
  /// Other lineages whose records it has taken over.
  std::vector<std::uint64_t> absorbed;
};

struct Ballot {
  std::uint64_t round = 0;
  std::uint64_t proposer = 0;

  auto operator<=>(const Ballot&) const = default;
};

struct Proposal {
  Ballot ballot;
  ReplicaSet set;

  bool operator==(const Proposal&) const = default;
};

/// The sets that a peer has heard of, and its votes, as a Paxos acceptor, on the successor of the current
/// one.
struct RangeState {
  static constexpr std::size_t max_sets = 4;
  static constexpr std::size_t max_forgotten = 16;

  /// Null if it knows of none.
  const ReplicaSet* current() const { return sets.empty() ? nullptr : sets.data(); }
  bool same_current(const RangeState& other) const;
  bool lists(PeerId peer, std::uint64_t disk) const;
  /// Whether the peer with this state must keep the records: it is a holder, or may be about to become one.
  bool binds(PeerId peer, std::uint64_t disk) const { return promised || lists(peer, disk); }

  /// Takes in another peer's sets, but never its votes.
  void learn(const RangeState& other);
  void learn(const ReplicaSet& chosen);
  /// Each does nothing unless `from` has the same current set.
  void promise(const RangeState& from, const Proposal& proposal);
  /// Only under the very ballot that was promised, since its proposer has copied from this peer after that.
  void accept(const RangeState& from, const Ballot& ballot);
  bool operator==(const RangeState&) const = default;

  /// The latest of each lineage, the highest lineage first. The others are read until that absorbs them.
  std::vector<ReplicaSet> sets;
  // The rest belongs to the current set, and ends with it.
  std::optional<Proposal> promised;
  std::optional<Proposal> accepted;
  /// For how long it has been seen without its majority.
  Duration waited{};
  /// The hosts that an operator has declared lost, in lower case.
  std::set<std::string> forgotten;
};

}  // namespace chordd
