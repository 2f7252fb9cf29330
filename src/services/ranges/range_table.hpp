#pragma once

#include "overlay/persistent_state.hpp"
#include "services/ranges/standing.hpp"
#include "services/records/local_store.hpp"
#include "services/records/version_clock.hpp"

namespace chordd {

/// This peer's RangeState for every ID, kept on its disk. It is saved through the ledger, so a change reaches
/// the disk no later than any record that is written after it.
class RangeTable {
 public:
  RangeTable(Overlay& overlay, const PersistentState& persistent_state, LocalStore& local_store,
             VersionClock& time);

  /// This peer, as sets name it.
  Holder self() const;
  std::uint64_t disk_id() const { return disk_id_; }
  /// Release 0.1 has run on this disk since it was a holder under another ID.
  bool rolled_back() const { return rolled_back_; }
  const RangeMap<RangeState>& states() const { return states_; }
  const RangeState& at(RingId id) const { return states_.at(id); }
  RangePiece piece_at(RingId id) const { return {states_.range_at(id), at(id)}; }
  /// The range and the sets of the piece at that ID, as a Copy carries them.
  const std::string& encoded_sets(RingId id) const;
  Vote vote(RingId id) const { return {overlay_.self.id(), disk_id_, at(id)}; }
  /// This peer must keep the records there.
  bool binds(const RangeState& state) const { return state.binds(overlay_.self.id(), disk_id_); }
  /// False after a failed commit, until the next `learn`.
  bool saved() const { return !unsaved_; }
  std::vector<RingRange> bound_ranges() const;

  void learn(const std::vector<RangePiece>& pieces);
  /// Records that a host is lost. If the list of those is full, only the `awaited` ones stay on it.
  void forget(RingRange range, const std::string& name, const std::vector<std::string>& awaited);
  /// `piece` has the sets to be succeeded, and the proposal as `promised`. `done` runs once the vote is on
  /// the disk.
  void promise(const RangePiece& piece, Callback<void> done);
  void accept(const RangePiece& piece, Callback<void> done);

  /// Some piece has other sets or votes.
  Signal<> changed;

 private:
  template <class Change>
  bool update(RingRange range, const Change& change);
  bool take_in(const RangePiece& piece);
  void make_room();
  void save();

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  std::uint32_t upgraded_at_;
  std::uint64_t disk_id_;
  bool rolled_back_ = false;
  RangeMap<RangeState> states_;
  /// By the first ID of the piece. Every write needs one, and they change seldom.
  mutable std::map<RingId, std::string> encoded_sets_;
  /// The highest that was dropped for want of room. Up to it, this peer may have forgotten that it has left a
  /// set.
  std::uint64_t dropped_epoch_ = 0;
  /// A commit has failed, so the disk may be behind.
  bool unsaved_ = false;
};

}  // namespace chordd
