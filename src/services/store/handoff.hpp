#pragma once

#include <deque>

#include "core/backoff.hpp"
#include "services/ranges/range_table.hpp"
#include "services/records/anti_entropy.hpp"

namespace chordd {

/// Whatever its role, a peer offers the records that it holds to their owners, unless it is one of their
/// replicas. It drops them once they are on three other disks, unless its RangeTable binds it to them.
class Handoff {
 public:
  Handoff(Overlay& overlay, LocalStore& local_store, const AntiEntropy& anti_entropy, RangeTable& table);

 private:
  void on_offer(const Caller& caller, const wire::Offer& question);
  std::string end_of_arc(const std::string& key) const;
  void retry_soon();
  void begin();
  void offer(std::size_t most);
  void on_wanted(std::vector<Record> heads, const Result<wire::Wanted>& answer);
  void send_wanted();
  void finish(bool strays);

  Overlay& overlay_;
  Environment& env_;
  LocalStore& local_store_;
  const AntiEntropy& anti_entropy_;
  const RangeTable& table_;
  bool under_way_ = false;
  bool strays_ = false;
  std::string cursor_;
  std::deque<std::string> wanted_;
  Backoff backoff_;
  Timer timer_;
};

}  // namespace chordd
