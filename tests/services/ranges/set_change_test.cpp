#include "services/ranges/set_change.hpp"

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <array>
#include <unordered_set>

#include "core/random.hpp"
#include "services/ranges/range_map.hpp"

// Every interleaving of two changes of one replica set with a write, for four and five peers. The peers'
// states, the proposers and the quorums are the real ones. The model adds the messages, any of which may be
// lost, and the disks.
namespace chordd {
namespace {

using Step = SetChange::Step;

constexpr std::size_t max_peers = 5;

Holder peer_number(std::size_t number) {
  return {PeerId{number + 1}, 1};
}

std::size_t number_of(const Holder& holder) {
  return raw(holder.peer) - 1;
}

ReplicaSet set_of(std::uint64_t epoch, std::initializer_list<std::size_t> numbers) {
  ReplicaSet set{1, epoch};
  for (const std::size_t each : numbers) set.members.push_back(peer_number(each));
  return set;
}

/// A rule that the real code keeps, and that a test leaves out to see the search find the loss.
enum class Flaw { None, WritesIgnorePromises, ReadsIgnoreAcceptances, PromisesHideAcceptances };

struct Attempt {
  std::size_t proposer = 0;
  SetChange change;
  /// Bits by peer: the addressees of the present step that it has reached, and those of each step before.
  std::vector<unsigned> reached{0};
  /// What the votes so far have revealed, which the change's next decision depends on.
  std::uint64_t seen = 0;
};

class Model {
 public:
  Model(std::size_t peers, const ReplicaSet& first, Flaw flaw) : peers_(peers), flaw_(flaw) {
    for (RangeState& each : states_) each.learn(first);
  }

  void propose(std::size_t proposer, std::uint64_t round, const ReplicaSet& set) {
    attempts_.push_back(
        {proposer, SetChange(peer_number(proposer), {states_[proposer].sets}, {{round, 1}, set}, false)});
  }

  /// Empty if no reachable state breaks a promise.
  std::string search(std::size_t& states) const {
    std::unordered_set<std::uint64_t> seen{fingerprint()};
    std::vector<Model> open{*this};
    while (!open.empty()) {
      const Model model = std::move(open.back());
      open.pop_back();
      if (std::string fault = model.fault(); !fault.empty()) return fault;
      for (Model& next : model.successors()) {
        if (seen.insert(next.fingerprint()).second) open.push_back(std::move(next));
      }
    }
    states = seen.size();
    return {};
  }

 private:
  Vote vote_of(std::size_t peer) const { return {peer_number(peer).peer, 1, states_[peer]}; }

  std::vector<Model> successors() const {
    std::vector<Model> all;
    for (std::size_t peer = 0; peer < peers_ && !safe_; ++peer) {
      if (!write_votes_[peer]) all.emplace_back(*this).store_write(peer);
    }
    for (std::size_t index = 0; index < attempts_.size(); ++index) {
      const Attempt& attempt = attempts_[index];
      if (attempt.change.step() >= Step::Chosen) continue;
      all.emplace_back(*this).end_step(index);
      for (const Holder& each : attempt.change.addressees()) {
        if ((attempt.reached.back() & (1U << number_of(each))) == 0)
          all.emplace_back(*this).reach(index, number_of(each));
      }
    }
    return all;
  }

  /// The write comes from a peer that holds nothing and knows only the first set.
  void store_write(std::size_t peer) {
    has_write_[peer] = true;
    write_votes_[peer] = states_[peer];
    if (flaw_ == Flaw::WritesIgnorePromises && states_[peer].lists(peer_number(peer).peer, 1))
      write_votes_[peer]->promised.reset();
    Quorum quorum({states_[peer].sets});
    for (std::size_t each = 0; each < peers_; ++each) {
      if (write_votes_[each]) quorum.add({peer_number(each).peer, 1, *write_votes_[each]});
    }
    safe_ = quorum.written();
    if (safe_) write_votes_ = {};
  }

  void reach(std::size_t index, std::size_t peer) {
    Attempt& attempt = attempts_[index];
    SetChange& change = attempt.change;
    attempt.reached.back() |= 1U << peer;
    if (change.step() == Step::Pulling || change.step() == Step::Pushing) {
      const auto [from, to] = change.step() == Step::Pulling ? std::pair(peer, attempt.proposer)
                                                             : std::pair(attempt.proposer, peer);
      has_write_[to] = has_write_[to] || has_write_[from];
      return change.on_copied(peer_number(peer).peer);
    }
    if (change.step() == Step::Accepting) {
      states_[peer].accept(change.from(), change.proposal().ballot);
    } else {
      states_[peer].promise(change.from(), change.proposal());
    }
    Vote vote = vote_of(peer);
    if (flaw_ == Flaw::PromisesHideAcceptances && change.step() == Step::Preparing)
      vote.state.accepted.reset();
    change.on_vote(vote);
    if (change.step() != Step::Enlisting)
      attempt.seen += mix(fingerprint_of(vote.state) + 1000 * (peer + 8 * attempt.reached.size()));
  }

  void end_step(std::size_t index) {
    Attempt& attempt = attempts_[index];
    attempt.change.end_step();
    attempt.reached.push_back(0);
    if (attempt.change.step() < Step::Chosen) return;
    attempt.reached = {};
    attempt.seen = 0;
  }

  std::string fault() const {
    const ReplicaSet* chosen = nullptr;
    for (const Attempt& each : attempts_) {
      if (each.change.step() != Step::Chosen) continue;
      if (chosen != nullptr && *chosen != each.change.proposal().set) return "two successors were chosen";
      chosen = &each.change.proposal().set;
    }
    for (unsigned group = 1; group < (1U << peers_) && (safe_ || chosen != nullptr); ++group) {
      if (std::string found = fault_in(group, chosen); !found.empty()) return found;
    }
    return {};
  }

  /// A reader may hear from any group of peers, whether it knows the first set or the chosen one.
  std::string fault_in(unsigned group, const ReplicaSet* chosen) const {
    Quorum of_first({states_[0].sets});
    std::size_t successors = 0;
    bool found = false;
    for (std::size_t peer = 0; peer < peers_; ++peer) {
      if ((group & (1U << peer)) == 0) continue;
      Vote vote = vote_of(peer);
      if (flaw_ == Flaw::ReadsIgnoreAcceptances) vote.state.accepted.reset();
      of_first.add(std::move(vote));
      found = found || has_write_[peer];
      if (chosen != nullptr && chosen->has(peer_number(peer).peer, 1)) ++successors;
    }
    const bool meets_chosen = chosen != nullptr && successors >= chosen->read_quorum();
    if (safe_ && !found && (of_first.read() || meets_chosen)) return "a read misses a safe write";
    if (chosen != nullptr && of_first.read() && !meets_chosen) return "a read misses the chosen set";
    return {};
  }

  static std::uint64_t fingerprint_of(const RangeState& state) {
    return 1 + (state.promised ? state.promised->ballot.round : 0) +
           8 * (state.accepted ? state.accepted->ballot.round : 0);
  }

  std::uint64_t fingerprint() const {
    std::uint64_t hash = safe_ ? 1 : 2;
    const auto add = [&](std::uint64_t value) { hash = mix(hash + value + 1); };
    for (std::size_t peer = 0; peer < peers_; ++peer) {
      add(2 * fingerprint_of(states_[peer]) + (has_write_[peer] ? 1 : 0));
      add(write_votes_[peer] ? fingerprint_of(*write_votes_[peer]) : 0);
    }
    for (const Attempt& each : attempts_) {
      add(static_cast<std::uint64_t>(each.change.step()));
      add(each.seen);
      for (const unsigned bits : each.reached) add(bits);
    }
    return hash;
  }

  std::size_t peers_;
  Flaw flaw_;
  std::array<RangeState, max_peers> states_;
  std::array<bool, max_peers> has_write_{};
  /// What each peer knew when it stored the write, until that is safe.
  std::array<std::optional<RangeState>, max_peers> write_votes_;
  bool safe_ = false;
  std::vector<Attempt> attempts_;
};

/// Two peers each take themselves for the new owner.
Model rivals(Flaw flaw) {
  Model model(4, set_of(1, {0, 1, 2}), flaw);
  model.propose(3, 1, set_of(2, {3}));
  model.propose(0, 2, set_of(3, {0}));
  return model;
}

/// Two of three holders leave.
Model exodus(Flaw flaw) {
  Model model(5, set_of(1, {0, 1, 2}), flaw);
  model.propose(0, 1, set_of(2, {2, 3, 4}));
  return model;
}

/// A second proposer finishes what the first has begun.
Model recovery(Flaw flaw) {
  Model model(4, set_of(1, {0, 1}), flaw);
  model.propose(2, 1, set_of(2, {2, 3}));
  model.propose(3, 2, set_of(2, {2, 3}));
  return model;
}

TEST(SetChange, NoInterleavingLosesASafeWriteOrChoosesTwoSuccessors) {
  for (const auto& make : {rivals, exodus, recovery}) {
    std::size_t states = 0;
    EXPECT_EQ(make(Flaw::None).search(states), "");
    EXPECT_GT(states, 5000U);
  }
}

TEST(SetChange, TheSearchFindsTheFaultIfARuleIsLeftOut) {
  std::size_t states = 0;
  EXPECT_EQ(exodus(Flaw::WritesIgnorePromises).search(states), "a read misses a safe write");
  EXPECT_EQ(exodus(Flaw::ReadsIgnoreAcceptances).search(states), "a read misses the chosen set");
  EXPECT_NE(rivals(Flaw::PromisesHideAcceptances).search(states), "");
}

TEST(RangeMap, AgreesWithAnArrayAndKeepsNoEqualNeighbours) {
  EXPECT_TRUE(rc::check([](const std::vector<std::array<std::uint8_t, 3>>& changes) {
    // Each of 16 slots stands for a sixteenth of the ring.
    constexpr unsigned shift = 60;
    std::array<int, 16> expected{};
    RangeMap<int> map;
    for (const auto& [first, last, value] : changes) {
      const RingRange range{RingId{std::uint64_t{first} << shift},
                            RingId{(std::uint64_t{last} + 1) << shift} - 1};
      map.update(range, [wanted = value % 3](int& each) { each = wanted; });
      for (std::uint64_t slot = 0; slot < expected.size(); ++slot) {
        if (range.contains(RingId{slot << shift})) expected.at(slot) = value % 3;
      }
    }
    std::size_t runs = 1;
    for (std::uint64_t slot = 0; slot < expected.size(); ++slot) {
      RC_ASSERT(map.at(RingId{slot << shift}) == expected.at(slot));
      RC_ASSERT(map.at(RingId{(slot + 1) << shift} - 1) == expected.at(slot));
      if (slot > 0 && expected.at(slot) != expected.at(slot - 1)) ++runs;
    }
    RC_ASSERT(map.pieces(whole_ring).size() == runs);
  }));
}

}  // namespace
}  // namespace chordd
