#pragma once

#include <functional>
#include <vector>

#include "core/clock.hpp"

namespace chordd {

class Peer;

/// The steps of an orderly leave. Each waits for its condition, but only so long, since others may be
/// leaving too.
class GracefulShutdown {
 public:
  explicit GracefulShutdown(Peer& peer);

  void begin(std::function<void()> done);
  bool under_way() const { return !waiters_.empty(); }

 private:
  enum class Step { FinishSending, HandOverData, HandOver, PassOnStragglers, CloseLinks };

  void enter(Step step);
  bool step_done() const;
  bool sent_all() const;
  void poll();

  Peer& peer_;
  Step step_ = Step::FinishSending;
  TimePoint step_deadline_;
  std::vector<std::function<void()>> waiters_;
  Timer timer_;
};

}  // namespace chordd
