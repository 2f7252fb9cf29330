#pragma once

#include <map>

#include "chord/data.hpp"
#include "services/repair.hpp"

namespace chordd {

/// A super peer's part in reads and writes: as the owner of a record, and as a replica for others.
class Replication {
 public:
  Replication(Overlay& overlay, Ledger& ledger, RingTime& time, const Company& company, Repair& repair);

  /// Why the owner cannot have a majority now, if it cannot.
  std::optional<Error> obstacle() const;
  unsigned copies() const { return static_cast<unsigned>(repair_.replicas().size() + 1); }
  /// As the owner. `done` runs once a majority has the records, perhaps from inside the call.
  void write(const std::vector<Record>& records, Callback<chord::Stored> done, bool asked_for_room = false);
  /// Answers a request with the outcome of a write.
  Callback<chord::Stored> answering(const Caller& caller);

 private:
  struct Replica {
    std::size_t unconfirmed_bytes = 0;
    std::uint64_t room = UINT64_MAX;
  };

  void on_ask_ticket(const Caller& caller, const wire::AskTicket& question);
  void on_write(const Caller& caller, const wire::Write& question);
  void on_read(const Caller& caller, const wire::Read& question);
  void read(const Caller& caller, const std::string& key);
  void on_copy(const Caller& caller, const wire::Copy& question);
  void on_fetch(const Caller& caller, const wire::Fetch& question);
  std::optional<std::vector<Record>> decode(const WireRecords& messages);
  void copy(const Contact& replica, const wire::Copy& question, const Callback<void>& done);

  Overlay& overlay_;
  Environment& env_;
  Ledger& ledger_;
  RingTime& time_;
  const Company& company_;
  Repair& repair_;
  /// The successor has just answered, so it will not take the arc over before then.
  TimePoint sure_until_ = TimePoint::min();
  RecentMap<PeerId, Replica> replicas_;
};

}  // namespace chordd
