#pragma once

#include "services/ranges/range_keeper.hpp"
#include "services/store/read_leases.hpp"

namespace chordd {

/// Asks the holders of an ID, and the ring's replicas, until enough have answered to vouch for it or none is
/// left.
class QuorumReader {
 public:
  /// A peer that has answered.
  struct Witness {
    Holder holder;
    std::uint64_t tenure = 0;
  };

  struct Reading {
    /// The records reflect every safe write from before the question.
    bool vouched = false;
    /// The latest of each key. For a page also `before`, where it ends.
    wire::Records merged;
    /// The other peers whose records count. If this peer has theirs, it has all that the reading stands for.
    std::vector<Witness> witnesses;
  };

  QuorumReader(Overlay& overlay, const AntiEntropy& anti_entropy, RangeTable& table, const Replica& replica,
               HolderLocator& locator, RangeKeeper& keeper, ReadLeases& leases);

  /// In each, `done` fails only if this peer's disk does.
  void read_key(const std::string& key, Callback<Reading> done);
  /// The first records of the keys, which lie in one piece. With `at_hand`, a holder asks nobody else.
  void read_page(const KeyRange& keys, RingId id, bool values, bool at_hand, Callback<Reading> done);
  /// No records: only who vouches.
  void call_roll(RingId id, Callback<Reading> done);
  /// Calls the roll even though this peer is still sure, for the lease that comes with the answers.
  void renew_lease(RingId id);

 private:
  struct Round;

  void begin(RingId id, wire::Fetch question, bool at_hand, Callback<Reading> done, int attempt);
  void begin_round(RingId id, wire::Fetch question, wire::Records own, Callback<Reading> done, int attempt);
  void ask_missing(const std::shared_ptr<Round>& round);
  void ask(const std::shared_ptr<Round>& round, const Holder& holder);
  void on_answer(const std::shared_ptr<Round>& round, const Holder& holder,
                 const Result<wire::Records>& answer);
  void advance(const std::shared_ptr<Round>& round);

  Overlay& overlay_;
  Environment& env_;
  const AntiEntropy& anti_entropy_;
  RangeTable& table_;
  const Replica& replica_;
  HolderLocator& locator_;
  RangeKeeper& keeper_;
  ReadLeases& leases_;
};

}  // namespace chordd
