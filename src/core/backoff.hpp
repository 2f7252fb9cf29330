#pragma once

#include <algorithm>
#include <cmath>

#include "core/time.hpp"

namespace chordd {

/// A pause that grows by a factor with each try. It is zero until the first.
class Backoff {
 public:
  struct Rule {
    /// The pause after so many earlier tries, for callers that count those anyway.
    Duration after(int tries) const { return std::min(scaled(first, std::pow(factor, tries)), max); }

    Duration first{};
    /// If it is less than `first`, the pause stays at that.
    Duration max{};
    double factor = 2;
  };

  Duration pause() const { return pause_; }
  /// Returns the new pause. The rule may differ from one try to the next, as it may follow the round-trip
  /// time.
  Duration grow(const Rule& rule) {
    pause_ = std::max(rule.first, std::min(scaled(pause_, rule.factor), rule.max));
    return pause_;
  }
  void reset(Duration pause = {}) { pause_ = pause; }

 private:
  Duration pause_{};
};

}  // namespace chordd
