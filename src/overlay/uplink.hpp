#pragma once

#include <deque>
#include <map>
#include <optional>
#include <vector>

#include "overlay/links.hpp"
#include "proto/edge.pb.h"

namespace chordd {

/// An edge peer's side of attachment.
class Uplink {
 public:
  Uplink(Environment& env, Self& self, Links& links);

  /// Asks the candidates in turn, without waiting long for any; the first to accept becomes the super peer.
  /// The present one is kept until then.
  void attach(const std::vector<Contact>& candidates);
  /// Asks this one alone, and stays where it is if that fails.
  void move_to(const Contact& super_peer);
  /// Keeps a link to the super peer that is to be asked first when the present one fails.
  void set_standby(const Contact& super_peer);
  /// The name points to the new super peer, so the old one need only pass on stragglers.
  void release_former();
  /// The present super peer becomes the former one, as this peer has entered the ring.
  void step_off();
  /// Lets go of everything at once.
  void detach();

  const std::optional<Contact>& super_peer() const { return current_; }
  const std::vector<Contact>& alternatives() const { return alternatives_; }
  const std::optional<Contact>& standby() const { return standby_; }
  /// The last super peer that answered had no room, and that was lately.
  bool found_no_room() const { return env_.now() < no_room_until_; }
  bool attaching() const { return !asked_.empty() || !candidates_.empty(); }

  Signal<const Contact&> gained;
  Signal<const Contact&> lost;
  /// The super peer or the alternatives are new, or an attempt has ended.
  Signal<> changed;

 private:
  void on_attachment(const Contact& from, const wire::Attachment& message);
  void on_gone(PeerId peer);
  void on_interrupted(PeerId peer);
  bool is_current(PeerId peer) const { return current_ && current_->id == peer; }
  wire::Attach request() const;
  void ask_next();
  void stop_asking();
  void move_on();
  void say_detach(PeerId peer);
  void drop_former();
  void drop_standby();
  void announce_change();

  Environment& env_;
  Self& self_;
  Links& links_;
  std::optional<Contact> current_;
  Hold hold_;
  std::optional<Contact> standby_;
  Hold standby_hold_;
  /// The attempt under way is a move by choice.
  bool by_choice_ = false;
  TimePoint no_room_until_ = TimePoint::min();
  TimePoint connected_since_ = never;
  PeerId former_ = PeerId::None;
  std::vector<Contact> alternatives_;
  std::deque<Contact> candidates_;
  std::map<PeerId, Hold> asked_;
  std::vector<PeerId> tried_;
  Timer ask_timer_;
  Timer former_timer_;
};

}  // namespace chordd
