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
  void set_reserve(bool reserve) { reserve_ = reserve; }
  bool promotable() const {
    return env_.settings.role == RoleSetting::Auto && reachability_.verdict() == true;
  }
  bool reluctant() const { return env_.now() < reluctant_until_; }
  bool awaits_advice() const { return !advised_ && env_.settings.role == RoleSetting::Auto; }

  bool running() const { return running_; }
  /// Connected, and not about to change role.
  bool settled() const;
  std::string role_reason() const;

  /// Anything above may be new.
  Signal<> changed;

 private:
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

  bool running_ = false;
  /// When the peer last found itself outside any network.
  TimePoint outside_since_;
  /// Super peers that a seed named, and when the first of them came.
  std::vector<Contact> offered_;
  TimePoint offered_at_;
  bool founded_ = false;
  bool promoted_ = false;
  bool advised_ = false;
  bool reserve_ = false;
  bool asked_place_ = false;
  TimePoint reluctant_until_ = TimePoint::min();
  bool attach_tried_ = false;
  bool walking_ = false;
  int failed_entries_ = 0;
  TimePoint next_entry_ = TimePoint::min();
  Timer review_timer_;
  Timer entry_timer_;
};

}  // namespace chordd
