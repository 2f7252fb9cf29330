#pragma once

#include <map>

#include "overlay/overlay.hpp"

namespace chordd {

/// Remembers the super peers that have vanished rather than left, also across a restart, so that a peer that
/// is merely cut off does not take itself for the whole network.
class QuorumGuard {
 public:
  explicit QuorumGuard(Overlay& overlay);

  /// Nobody is missing, or has been for store.alone_after; one copy may then be a majority.
  bool complete() const { return missing_.empty(); }
  /// Every acknowledged write is here, since the ring never had more than two members.
  bool holds_everything() const { return complete() || remembered_ <= 2; }
  /// It has just restarted, and more than one member of its former ring is not back yet.
  bool reforming() const;

  /// Any of these may be new.
  Signal<> changed;

 private:
  std::size_t present() const { return overlay_.ring.successors().size() + 1; }
  void on_lost(PeerId peer);
  void review();

  Overlay& overlay_;
  Environment& env_;
  /// Until when each is waited for. PeerId::None stands for those from before the restart.
  std::map<PeerId, TimePoint> missing_;
  std::size_t remembered_ = 0;
  PeerId super_peer_ = PeerId::None;
  TimePoint reforming_until_;
  Timer timer_;
};

}  // namespace chordd
