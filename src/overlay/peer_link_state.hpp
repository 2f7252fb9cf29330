#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "core/clock.hpp"
#include "core/invariant.hpp"
#include "overlay/contact.hpp"
#include "overlay/failure_detector.hpp"
#include "overlay/frame.hpp"

namespace chordd {

/// How much a higher layer cares for a link. Either kind keeps it open, and redials it if it breaks.
enum class Watch {
  /// Probed seldom, and whenever it is used.
  Loosely,
  /// Probed every link.keepalive.
  Closely,
};

/// All that Links knows of one other peer.
struct PeerLinkState {
  enum class State {
    /// No link, and none is wanted.
    Idle,
    /// A link is being opened, or awaited from an edge peer. Frames wait for it.
    Dialling,
    /// The active link answers. Invariant: no frame waits, and nothing is being dialled.
    Open,
    /// It has not answered a probe. The link is kept, since one byte revives it; frames wait for that or for
    /// a new one.
    Silent,
    /// It has failed or left, and has no link. It is dialled again if somebody has something for it.
    Failed,
  };

  /// The addresses are dialled one after another, without waiting for the earlier ones to fail.
  struct Attempt {
    std::vector<Address> addresses;
    std::size_t dialled = 0;
    TimePoint next;
  };

  PeerLinkState(Clock& clock, Duration rtt_guess, std::function<void()> on_timer)
      : failure_detector(clock.now(), rtt_guess), last_used(clock.now()), timer(clock, std::move(on_timer)) {}

  State state() const {
    if (active != LinkId::None) return down ? State::Silent : State::Open;
    if (down) return State::Failed;
    return attempt ? State::Dialling : State::Idle;
  }
  bool open() const { return state() == State::Open; }
  /// They hold whenever Links is not at work.
  void check_invariants() const {
    invariant(active == LinkId::None || std::ranges::count(links, active) == 1,
              "the active link is one of the peer's links");
    invariant(!open() || !attempt, "a peer with an open link is not being dialled");
    invariant(waiting.empty() || attempt, "frames wait only while a link is being sought");
  }

  int& holds(Watch watch) { return holds_[static_cast<std::size_t>(watch)]; }
  bool held() const { return holds_[0] + holds_[1] > 0; }

  Contact contact;
  /// As its last Hello said; taken on trust before the first.
  bool super = true;
  bool first_release = false;
  std::uint64_t run = 0;
  std::uint32_t revision = 0;
  /// Release 0.1 does not.
  bool finds_twins = true;
  /// The other end of the latest link, and the address that last worked from here.
  Address seen_at;
  std::optional<Address> dialled;
  bool punched = false;

  /// Every link to it, in any state; frames are sent on the active one.
  std::vector<LinkId> links;
  LinkId active = LinkId::None;
  std::optional<Attempt> attempt;
  TimePoint last_attempt = TimePoint::min();
  /// Frames for when there is a link.
  std::vector<Frame> waiting;
  std::size_t waiting_bytes = 0;
  /// Routed requests and replies sent since it was last heard, with when. They may be repeated without harm,
  /// and so take another way if it fails.
  std::vector<std::pair<TimePoint, Frame>> unconfirmed;

  FailureDetector failure_detector;
  TimePoint last_used;
  /// Since when bytes have been coming from it without a pause, and none have gone to it.
  TimePoint receiving_since = never;
  /// Since when it counts as failed. A silent link stays open meanwhile, so one byte revives it.
  std::optional<TimePoint> down;
  /// When the latest probe or dial that failed was begun.
  TimePoint failed_probe = TimePoint::min();
  /// Frames may have been lost, and the higher layers have not been told yet.
  bool interrupted = false;

  Timer timer;
  TimePoint timer_due = never;

 private:
  std::array<int, 2> holds_{};
};

/// A higher layer's claim on a link, for as long as it lives.
class Hold {
 public:
  Hold() = default;
  explicit Hold(int& count) : count_(&count) { ++count; }

 private:
  struct Release {
    void operator()(int* count) const { --*count; }
  };
  std::unique_ptr<int, Release> count_;
};

}  // namespace chordd
