#pragma once

#include <optional>

#include "overlay/overlay.hpp"
#include "proto/replication.pb.h"

namespace chordd {

/// A logical clock that also runs by itself, from which versions are taken. So a write outranks an earlier
/// one even if its owner has never seen that, and no two machines' clocks are compared. It starts with a
/// network's first write; until then there is nothing to repair, and nothing is sent.
class RingTime {
 public:
  explicit RingTime(Overlay& overlay);

  bool running() const { return offset_.has_value(); }
  /// Zero unless it runs.
  std::uint64_t now() const;
  void observe(std::uint64_t time);
  /// The first of so many times that are later than `after` and than any given out before.
  std::uint64_t reserve(std::uint64_t count, std::uint64_t after);

  Signal<> started;

 private:
  void on_tick(const Contact& from, const wire::Tick& message);
  void tell(PeerId peer);
  void tell_neighbours();

  Overlay& overlay_;
  Environment& env_;
  /// From the disk's clock.
  std::optional<Duration> offset_;
  /// The offset that was last saved and spread, and the neighbours that have heard of it.
  Duration spread_offset_{};
  std::pair<PeerId, PeerId> told_;
};

}  // namespace chordd
