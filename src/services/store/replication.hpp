#pragma once

#include "services/store/lease_renewer.hpp"
#include "services/store/queue_refresh.hpp"
#include "services/store/quorum_writer.hpp"
#include "services/store/store_pages.hpp"

namespace chordd {

/// The owner's side of reads and writes: it decides which are answered, which are marked, and which are
/// refused.
class Replication {
 public:
  Replication(Overlay& overlay, LocalStore& local_store, VersionClock& time, const QuorumGuard& quorum_guard,
              RangeKeeper& keeper, const ReadLeases& leases, QuorumReader& reader, QuorumWriter& writer,
              QueueRefresh& refresh, StorePages& pages);

  /// Answers a request with the outcome of a write.
  Callback<chord::Stored> answering(const Caller& caller);
  /// The records lie at one ID. They are `doubtful` if no quorum has vouched for what they were made from.
  void write(std::vector<Record> records, bool doubtful, bool strict, const Callback<chord::Stored>& done);

 private:
  /// What becomes of a record that comes with the question for a ticket.
  enum class Proposal { Accepted, Declined, InDoubt };

  static constexpr std::size_t proposals_remembered = 4096;

  void on_ask_ticket(const Caller& caller, const wire::AskTicket& question);
  void read_version(const Caller& caller, const wire::AskTicket& question);
  void give_ticket(const Caller& caller, const wire::AskTicket& question,
                   const Result<QuorumReader::Reading>& reading);
  Proposal judge_proposal(const Caller& caller, const wire::AskTicket& question, std::uint64_t latest,
                          bool vouched);
  void write_at_once(const Caller& caller, const wire::AskTicket& question, bool doubtful);
  void on_write(const Caller& caller, const wire::Write& question);
  void restore(const Caller& caller, const std::string& queue, std::vector<Record> records);
  void on_read(const Caller& caller, const wire::Read& question);
  void read(const Caller& caller, const std::string& key, chord::Consistency consistency);
  Result<wire::Records> judge(const std::string& key, chord::Consistency consistency,
                              QuorumReader::Reading reading);

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  VersionClock& time_;
  const QuorumGuard& quorum_guard_;
  RangeKeeper& keeper_;
  const ReadLeases& leases_;
  QuorumReader& reader_;
  LeaseRenewer renewer_;
  QuorumWriter& writer_;
  QueueRefresh& refresh_;
  StorePages& pages_;
  /// By the writer and the nonce.
  PeerNumberMap<std::pair<Proposal, TimePoint>> proposals_{proposals_remembered};
  /// Since then it has owned all of its arc, and has forgotten no proposal.
  TimePoint remembers_since_;
};

}  // namespace chordd
