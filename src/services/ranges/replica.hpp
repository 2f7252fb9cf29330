#pragma once

#include "services/ranges/lease_grants.hpp"
#include "services/ranges/range_table.hpp"
#include "services/records/records.hpp"

namespace chordd {

/// A peer's part as a holder of records, whatever its role: it stores, shows and votes as it is asked, and
/// says with each answer what it knows of the range.
class Replica {
 public:
  Replica(Overlay& overlay, const PersistentState& persistent_state, LocalStore& local_store,
          RangeTable& table);

  Standing standing(RingRange range) const;
  /// `done` runs once the records are on the disk and no reader counts on their absence.
  void store(PeerId writer, const std::vector<Record>& records, Callback<void> done);
  /// The records that a Fetch asks for, without a vote.
  wire::Records look_up(const wire::Fetch& question) const;

  /// These are told to others; see ranges.proto.
  bool leaving = false;
  bool promoting = false;

  /// Another peer has stored records in this one's arc.
  Signal<> written_by_other;

 private:
  bool agrees(RingId id, const std::string& encoded_sets) const;
  /// False if they are malformed.
  bool learn_sets(RingId id, const std::string& encoded_sets);
  void on_copy(const Caller& caller, const wire::Copy& question);
  void on_fetch(const Caller& caller, const wire::Fetch& question);
  void on_prepare(const Caller& caller, const wire::Prepare& question);
  void on_accept(const Caller& caller, const wire::Accept& question);
  std::optional<RangePiece> decode_proposed(const wire::RangeState& message);
  void answer_vote(const Caller& caller, RingId id, const Result<void>& saved);
  void fill_page(const wire::Inspect& question, wire::Records& answer) const;
  Standing standing_at(RingId id) const { return standing(table_.states().range_at(id)); }

  Overlay& overlay_;
  Environment& env_;
  const PersistentState& persistent_state_;
  LocalStore& local_store_;
  RangeTable& table_;
  LeaseGrants grants_;
};

}  // namespace chordd
