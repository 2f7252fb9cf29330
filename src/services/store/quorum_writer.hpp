#pragma once

#include "chord/data.hpp"
#include "services/ranges/range_keeper.hpp"

namespace chordd {

/// Writes records to this peer's disk, to the ring's replicas and to the holders of their ID.
///
/// A write is acknowledged once this peer and, unless it is alone, another have it. It is safe if a quorum
/// has it too, and provisional if none is to be had.
class QuorumWriter {
 public:
  QuorumWriter(Overlay& overlay, LocalStore& local_store, const QuorumGuard& quorum_guard,
               AntiEntropy& anti_entropy, RangeTable& table, Replica& replica, HolderLocator& locator,
               RangeKeeper& keeper);

  /// Why nothing can be written at that ID now, not even provisionally.
  std::optional<Error> obstacle(RingId id) const;
  unsigned copies() const { return static_cast<unsigned>(anti_entropy_.replicas().size() + 1); }
  /// The records lie at one ID.
  void write(const std::vector<Record>& records, Callback<chord::Stored> done);
  /// For records that a former holder hands back: they may lie anywhere in the arc, and need no quorum.
  void take_back(const std::vector<Record>& records, Callback<chord::Stored> done);

 private:
  struct Round;

  struct Manner {
    bool needs_quorum = false;
    /// No program waits for it.
    bool background = false;
  };

  struct Backlog {
    std::size_t unconfirmed_bytes = 0;
    std::uint64_t room = UINT64_MAX;
  };

  void check_room(const std::vector<Record>& records, Manner manner, Callback<chord::Stored> done,
                  bool asked);
  void begin(const std::vector<Record>& records, Manner manner, Callback<chord::Stored> done, int attempt);
  void ask_missing(const std::shared_ptr<Round>& round);
  void ask(const std::shared_ptr<Round>& round, const Holder& holder);
  void copy(const Holder& holder, const wire::Copy& question, bool background,
            const Callback<wire::Written>& done);
  void on_stored(const std::shared_ptr<Round>& round, const Result<void>& result);
  void on_answer(const std::shared_ptr<Round>& round, PeerId peer, const Result<wire::Written>& answer);
  void count(const std::shared_ptr<Round>& round, Vote vote);
  void advance(const std::shared_ptr<Round>& round);
  Result<chord::Stored> without_quorum(const Round& round);
  bool may_write_alone() const { return overlay_.ring.alone() && quorum_guard_.complete(); }

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  const QuorumGuard& quorum_guard_;
  AntiEntropy& anti_entropy_;
  RangeTable& table_;
  Replica& replica_;
  HolderLocator& locator_;
  RangeKeeper& keeper_;
  LruMap<PeerId, Backlog> backlogs_;
};

}  // namespace chordd
