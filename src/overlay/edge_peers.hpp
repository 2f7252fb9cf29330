#pragma once

#include <map>
#include <vector>

#include "overlay/long_links.hpp"
#include "proto/edge.pb.h"

namespace chordd {

/// A super peer's side of attachment.
class EdgePeers {
 public:
  struct Attached {
    Contact contact;
    Hold hold;
  };

  EdgePeers(Environment& env, Links& links, Ring& ring, LongLinks& long_links);

  const std::map<PeerId, Attached>& all() const { return attached_; }
  bool has(PeerId peer) const { return attached_.contains(peer); }
  /// Asks every edge peer to move, and takes no new ones until this peer has left the ring.
  void evacuate();
  void readmit() { evacuating_ = false; }
  bool evacuating() const { return evacuating_; }
  /// With half as many again, edge peers that merely want to move here are refused.
  void set_comfortable_load(std::size_t edge_peers) { comfortable_load_ = edge_peers; }

  /// A peer has sent a frame of its own to be routed. If it takes itself for attached and is not, it is told.
  void on_first_hop(PeerId peer);

  Signal<const Contact&> gained;
  Signal<const Contact&> lost;
  /// An edge peer that has been in the network for so long has attached, or attached again.
  Signal<PeerId, Duration> resumed;

 private:
  void on_attach(const Contact& from, const wire::Attach& message);
  void on_detach(const Contact& from, const wire::Detach& message);
  void on_ring_changed();
  void remove(PeerId peer);
  std::vector<Contact> alternatives() const;
  bool told_too_little() const;
  wire::Attachment attachment(wire::Attachment::State state) const;
  void tell_all(wire::Attachment::State state);

  Environment& env_;
  Links& links_;
  Ring& ring_;
  const LongLinks& long_links_;
  std::map<PeerId, Attached> attached_;
  bool evacuating_ = false;
  std::size_t comfortable_load_ = SIZE_MAX / 4;
  std::vector<Contact> told_;
  Timer tell_timer_;
};

}  // namespace chordd
