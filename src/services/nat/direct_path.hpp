#pragma once

#include <deque>

#include "overlay/overlay.hpp"

namespace chordd {

/// Moves the frames for one edge peer between the relayed path and an open direct link, losing none and
/// keeping their order.
///
/// Towards the link, they wait for a fence that goes the long way. Away from it, copies of all that the other
/// end has not confirmed go the long way first. A punched link is left whenever the traffic is bulk, which
/// the kernel's TCP carries better even through a relay.
class DirectPath {
 public:
  DirectPath(Overlay& overlay, const Location& location, bool punched);

  /// False if the caller is to relay the frame, which is addressed to this peer alone.
  bool take(wire::Header& header, const Payload& payload);
  void on_echo(std::uint64_t serial);
  /// Direct frames arrive wherever the peer is attached, so their senders may not know that it has moved.
  void on_moved(RingId ring_id) { location_.ring_id = ring_id; }
  /// Relays all that is waiting or unconfirmed.
  void fall_back();
  TimePoint last_used() const { return last_used_; }

 private:
  enum class State { Relaying, Fencing, Direct };

  struct Mark {
    std::uint64_t serial = 0;
    TimePoint sent;
    std::size_t frames = 0;
    std::size_t bytes = 0;
  };

  bool link_works() const;
  void note_load(std::size_t bytes);
  void fence();
  void on_fenced(bool passed);
  bool transmit(wire::Header& header, const Payload& payload);
  void mark();
  void watch_marks();

  Overlay& overlay_;
  Environment& env_;
  Location location_;
  bool punched_;
  State state_ = State::Relaying;
  CancelScope fence_request_;
  /// Those that wait for the fence, or those that are on the link.
  std::deque<Frame> frames_;
  std::size_t bytes_ = 0;
  Mark open_mark_;
  /// Not echoed yet. The link is not used anew while there are any.
  std::deque<Mark> marks_;
  TimePoint last_echo_ = TimePoint::min();
  TimePoint lossy_until_ = TimePoint::min();
  TimePoint last_used_;
  TimePoint second_begun_;
  std::size_t bytes_this_second_ = 0;
  Timer fence_timer_;
  Timer mark_timer_;
  Timer overdue_timer_;
};

}  // namespace chordd
