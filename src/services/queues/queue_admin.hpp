#pragma once

#include "services/queues/queue_server.hpp"

namespace chordd {

/// The owner's side of what is done to a queue without leasing: counting, peeking and purging.
class QueueAdmin {
 public:
  QueueAdmin(Overlay& overlay, QueueServer& server, VersionClock& time, RangeKeeper& ranges,
             const QuorumWriter& writer);

 private:
  using Queue = QueueServer::Queue;

  void on_ask_count(const Caller& caller, const wire::AskCount& question);
  void on_peek(const Caller& caller, const wire::Peek& question);
  void on_purge(const Caller& caller, const wire::Purge& question);
  /// Why a read that no quorum vouches for is refused. Otherwise it counts as provisional.
  std::optional<Error> judge_read(const Queue& queue, bool vouched, wire::Consistency consistency);
  job::Listing list(const Queue& queue, const std::string& cursor) const;
  void purge(const Caller& caller, const wire::Purge& question, Queue& queue, bool vouched);

  Overlay& overlay_;
  Environment& env_;
  QueueServer& server_;
  VersionClock& time_;
  RangeKeeper& ranges_;
  const QuorumWriter& writer_;
};

}  // namespace chordd
