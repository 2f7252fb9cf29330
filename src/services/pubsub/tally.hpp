#pragma once

#include "services/pubsub/fanout.hpp"

namespace chordd {

/// Adds up what has become of the parts of one publication.
class Tally : public std::enable_shared_from_this<Tally> {
 public:
  explicit Tally(Fanout::Done done) : done_(std::move(done)) {}

  /// Begins a part, and returns what ends it. All parts that name the same peer count as one.
  Fanout::Done part(const std::string& peer = {}) {
    ++open_parts_;
    return [self = shared_from_this(), peer](const Fanout::Outcome& outcome) { self->add(outcome, peer); };
  }

  /// For a part that nobody has taken unless its receipt says so.
  Outbox::Done certain_part() {
    return [end = part()](const chord::Receipt& receipt) {
      end({receipt, receipt.reached == 0 ? std::optional(no_subscriber()) : std::nullopt});
    };
  }

  bool has_parts() const { return open_parts_ > 0; }

 private:
  void add(const Fanout::Outcome& outcome, const std::string& peer) {
    if (outcome.receipt.reached > 0 && (peer.empty() || counted_.insert(peer).second))
      sum_.receipt.reached += outcome.receipt.reached;
    if (sum_.receipt) sum_.receipt.failures = outcome.receipt.failures;
    may_be_taken_ = may_be_taken_ || !outcome.refusal;
    if (!sum_.refusal || sum_.refusal->code == ErrorCode::NoListener) sum_.refusal = outcome.refusal;
    if (--open_parts_ > 0) return;
    if (may_be_taken_) sum_.refusal.reset();
    done_(sum_);
  }

  std::size_t open_parts_ = 0;
  bool may_be_taken_ = false;
  std::set<std::string> counted_;
  Fanout::Outcome sum_;
  Fanout::Done done_;
};

}  // namespace chordd
