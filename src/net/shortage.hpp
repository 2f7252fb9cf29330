#pragma once

#include <utility>

#include "core/time.hpp"

namespace chordd {

/// Tells when a lack of something begins, so that it is logged once however long it lasts.
class Shortage {
 public:
  /// To be called at each failure. True for the first after a minute without any.
  bool begins(TimePoint now) { return now >= std::exchange(over_at_, now + 1min); }

 private:
  TimePoint over_at_;
};

}  // namespace chordd
