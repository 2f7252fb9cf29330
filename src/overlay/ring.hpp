#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "overlay/links.hpp"
#include "proto/ring.pb.h"

namespace chordd {

/// A super peer's place in the ring: its predecessor and its successor list.
///
/// A peer displaces a neighbour only by speaking for itself, never on hearsay. A joiner is a member once its
/// successor has taken it as predecessor, so the arcs of a calm ring never overlap.
class Ring {
 public:
  /// Unless a length is set.
  static constexpr std::size_t shortest_list = 8;

  Ring(Environment& env, Self& self, Links& links);

  void found();
  /// Asks the presumed owner of this peer's ID for a place. Ends in `entered` or `turned_away`.
  void enter(const Contact& owner);
  /// Also abandons an attempt to enter.
  void leave();
  /// Sees to it that a super peer, perhaps of another ring, gets its place in this one.
  void consider(const Contact& contact);

  bool member() const { return member_; }
  bool entering() const { return entry_.has_value(); }
  bool alone() const { return member_ && successors_.empty(); }
  const std::optional<Contact>& predecessor() const { return predecessor_; }
  /// In ring order, without this peer. Only the first is watched.
  const std::vector<Contact>& successors() const { return successors_; }
  /// This peer owns (arc_start, own ID]. The arc outlasts its predecessor, until there is a new one.
  RingId arc_start() const { return arc_start_; }
  bool owns(RingId id) const { return member_ && in_arc(id, arc_start_, self_.ring_id()); }
  /// From the density of the successors.
  double estimated_size() const;
  Duration stabilize_period() const { return period_; }

  /// Other super peers that this one has links to, for when the successor list runs dry.
  std::function<const std::vector<Contact>&()> acquaintances;
  Signal<> entered;
  Signal<> turned_away;
  /// Another peer has this one's ID, and this one must yield.
  Signal<> duplicate_id;
  /// The arc no longer starts at the ID given.
  Signal<RingId> arc_moved;
  /// Membership, predecessor or successors are new.
  Signal<> changed;

 private:
  struct Entry {
    Contact successor;
    Hold hold;
    int redirects = 0;
    /// The future predecessor, if it has heard of the entry before this peer has.
    PeerId early_asker = PeerId::None;
  };

  void on_stabilize(const Contact& from, const wire::Stabilize& message);
  void on_neighbours(const Contact& from, const wire::Neighbours& message);
  void on_entry_answer(const Contact& from, const wire::Neighbours& message);
  void on_introduce(const Contact& from, const wire::Introduce& message);
  void on_vacated(PeerId peer);
  void on_revived(const Contact& contact);
  void on_greeted(const Contact& contact);
  void on_interrupted(PeerId peer);
  void on_period();

  bool is_successor(PeerId peer) const { return !successors_.empty() && successors_.front().id == peer; }
  bool is_predecessor(PeerId peer) const { return predecessor_ && predecessor_->id == peer; }
  bool closer_than_successor(RingId id) const;
  bool accepts(const Contact& candidate, bool joining) const;
  std::size_t list_length() const;
  wire::Neighbours neighbours();
  void ask(const Contact& contact);
  void stabilize();
  void introduce(const Contact& contact, const Contact& to);
  void settle_clash(const Contact& other);
  void adopt_successor(const Contact& successor, const WireContacts& its_list);
  void replace_successor();
  void set_successors(std::vector<Contact> successors);
  void note_change();

  Environment& env_;
  Self& self_;
  Links& links_;

  bool member_ = false;
  std::optional<Entry> entry_;
  std::optional<Contact> predecessor_;
  RingId arc_start_;
  std::vector<Contact> successors_;
  /// The successor's predecessor, if it lies after this peer and has been asked, but has not answered yet.
  std::optional<Contact> newcomer_;
  Hold predecessor_hold_;
  Hold successor_hold_;
  /// The last peer that asked in vain to be the predecessor; it is told when the place is free.
  PeerId runner_up_ = PeerId::None;
  /// Of the successor's neighbours, while they include this peer as its predecessor.
  std::uint64_t known_digest_ = 0;
  /// Of the last Neighbours sent, and of the last taken from the successor.
  std::uint64_t serial_ = 0;
  std::uint64_t successors_serial_ = 0;

  Duration period_{};
  int changes_ = 0;
  Timer period_timer_;
  Timer push_timer_;
};

}  // namespace chordd
