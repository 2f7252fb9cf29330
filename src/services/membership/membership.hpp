#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "overlay/persistent_state.hpp"
#include "services/discovery/bootstrap.hpp"
#include "services/membership/ring_id_allocator.hpp"
#include "services/nat/reachability.hpp"

namespace chordd {

/// Gets the peer into a network in the right role, and back in whenever it falls out.
class Membership {
 public:
  Membership(Overlay& overlay, PersistentState& persistent_state, Bootstrap& bootstrap,
             Reachability& reachability, RingIdAllocator& id_allocator);

  void start();
  /// Leaves the ring or the super peer at once.
  void stop();

  /// Chord-SPSA's decisions.
  void promote();
  void step_down();
  /// The super peer has heard whether this peer can be dialled, and has promoted it if it wanted to.
  void note_advice();
  /// This peer is among those that rebuild the ring if all super peers fail.
  void set_reserve(bool reserve) { advice_.reserve = reserve; }
  bool promotable() const {
    return env_.settings.role == RoleSetting::Auto && reachability_.verdict() == true &&
           env_.now() >= held_until_;
  }
  bool awaits_advice() const { return !advice_.heard && env_.settings.role == RoleSetting::Auto; }

  bool running() const { return state_ != State::Stopped; }
  /// Connected, and not about to change role.
  bool settled() const;
  std::string role_reason() const;
  /// Set while it knows of super peers, and can reach none of them.
  std::optional<Error> trouble() const;

  /// Anything above may be new.
  Signal<> changed;
  /// It is in the ring, but no predecessor has reached it in time. It should step down.
  Signal<> isolated;

 private:
  /// Where the peer is on its way into the ring. In all but the first and the last it may also be attached to
  /// a super peer, which is Uplink's business.
  enum class State {
    /// Not started, or has left. Invariant: the ring has no part in it.
    Stopped,
    /// An edge peer, or one that waits to try the ring. Invariant: as above.
    Outside,
    /// It is asking for a ring ID, or for the way to that ID's owner. Invariant: as above.
    Locating,
    /// It has asked the owner for a place. Invariant: Ring::entering, and the entry timer runs.
    Entering,
    /// Invariant: Ring::member.
    InRing,
  };

  /// Super peers that a seed has named.
  struct Offer {
    std::vector<Contact> super_peers;
    /// When the first of them came.
    TimePoint since;
    bool attach_tried = false;
  };

  /// What Chord-SPSA has decided about this peer.
  struct Advice {
    bool heard = false;
    bool promoted = false;
    bool reserve = false;
  };

  /// Whether another running peer has this one's identity. It takes no place in the network until that is
  /// Done.
  enum class TwinCheck { Due, UnderWay, Done };

  void check_invariants() const;
  void check_for_twin(const Contact& helper);
  /// Like `settled`, whether or not it has given up on the ring.
  bool has_its_role() const;
  void watch_deadline();
  /// Stays an edge peer for a while, and for longer each time.
  void give_up_ring(std::string obstacle);
  std::vector<Contact> maybe_private(const std::vector<Contact>& super_peers) const;
  void choose_id(const std::vector<Contact>& super_peers);
  /// Also abandons an attempt to enter it.
  void leave_ring(State next);
  void on_found(const std::vector<Contact>& super_peers);
  void on_entered();
  void on_entry_failed();
  void on_duplicate_id();

  bool may_be_super() const { return env_.settings.role != RoleSetting::Edge; }
  bool wants_super() const;
  bool may_found() const { return may_be_super() && reachability_.verdict() != false; }
  std::vector<Contact> ways_in() const;
  void review();
  void consider_founding();
  void enter(const std::vector<Contact>& super_peers);
  void walk(const std::vector<Contact>& super_peers);
  void wait_until(TimePoint time) { review_timer_.by(time); }

  Overlay& overlay_;
  Environment& env_;
  PersistentState& persistent_state_;
  Bootstrap& bootstrap_;
  Reachability& reachability_;
  RingIdAllocator& id_allocator_;

  State state_ = State::Stopped;
  /// When the peer last found itself outside any network.
  TimePoint outside_since_;
  Offer offer_;
  Advice advice_;
  /// It came to be in the ring by founding it.
  bool founded_ = false;
  /// A ring ID is asked for only once.
  bool asked_for_id_ = false;
  /// The requests of State::Locating.
  CancelScope locating_;
  TwinCheck twin_check_ = TwinCheck::Due;
  CancelScope twin_search_;
  /// Since when it has been connected without having its role, and how often that wait has begun anew.
  TimePoint unsettled_since_ = never;
  int waits_renewed_ = 0;
  /// Why it last gave up on the ring; empty if it has not, or has entered since.
  std::string ring_obstacle_;
  TimePoint held_until_ = TimePoint::min();
  Backoff hold_backoff_;
  Backoff entry_backoff_;
  TimePoint next_entry_ = TimePoint::min();
  Timer review_timer_;
  Timer entry_timer_;
};

}  // namespace chordd
