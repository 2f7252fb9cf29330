#pragma once

#include <optional>

#include "overlay/overlay.hpp"
#include "overlay/persistent_state.hpp"
#include "proto/replication.pb.h"

namespace chordd {

/// A logical clock that also runs by itself, from which versions and epochs are taken. So a write outranks an
/// earlier one even if its owner has never seen that, and no two machines' clocks are compared.
///
/// It starts with a network's first write, and at the calendar's time, which so decides between networks that
/// have never met. Until it starts there is nothing to repair, and nothing is sent. That it runs is how every
/// peer knows that the store is not empty.
class VersionClock {
 public:
  VersionClock(Overlay& overlay, PersistentState& persistent_state);

  bool running() const { return offset_.has_value(); }
  /// It runs by the calendar, in a network that no longer keeps data by the rules of release 0.1.
  bool is_past_first_release() const;
  /// Zero unless it runs.
  std::uint64_t now() const;
  /// The time that a write would have now, even the first.
  std::uint64_t peek() const;
  void observe(std::uint64_t time);
  /// A peer's time. `recorded` is false if that peer may keep data by the rules of release 0.1.
  void hear(std::uint64_t time, bool recorded);
  /// Sets PersistentState::upgrading, which edge peers take from their super peer.
  void set_upgrading(bool upgrading);
  /// The first of so many times that are later than `after` and than any given out before.
  std::uint64_t reserve(std::uint64_t count, std::uint64_t after);

  Signal<> started;

 private:
  void on_tick(const Contact& from, const wire::Tick& message);
  void tell(PeerId peer);
  void tell_neighbours();

  Overlay& overlay_;
  Environment& env_;
  PersistentState& persistent_state_;
  /// From the disk's clock.
  std::optional<Duration> offset_;
  /// The offset that was last saved and spread, and the neighbours that have heard of it.
  Duration spread_offset_{};
  std::pair<PeerId, PeerId> told_;
};

}  // namespace chordd
