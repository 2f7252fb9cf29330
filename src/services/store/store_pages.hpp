#pragma once

#include "services/store/quorum_reader.hpp"

namespace chordd {

/// The owner's side of a walk over the whole store: one page of a listing, an export or a status at a time.
class StorePages {
 public:
  StorePages(Overlay& overlay, const KnownPeers& known_peers, const VersionClock& time,
             const AntiEntropy& anti_entropy, const RangeTable& table, RangeKeeper& keeper,
             QuorumReader& reader);

  /// For a Read that has a page.
  void on_read(const Caller& caller, const wire::Read& question);

  /// The queues in this peer's arc at which somebody waits.
  std::function<std::vector<std::string>()> awaited_queues;

 private:
  void list_queues(const std::string& from, const wire::Records& found, wire::Records& answer) const;
  void answer(const Caller& caller, const wire::Read& question);
  Result<wire::Records> fill(const wire::Read& question, RingRange range,
                             const QuorumReader::Reading& reading);
  bool is_unmerged(const wire::Record& record) const;
  void describe(RingRange range, const wire::Records& found, wire::PageEnd& end) const;
  Result<wire::Records> forget(RingRange range, const std::string& name);
  bool remembers(const Name& name) const;

  Overlay& overlay_;
  Environment& env_;
  const KnownPeers& known_peers_;
  const VersionClock& time_;
  const AntiEntropy& anti_entropy_;
  const RangeTable& table_;
  RangeKeeper& keeper_;
  QuorumReader& reader_;
};

}  // namespace chordd
