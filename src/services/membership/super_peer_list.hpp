#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "overlay/overlay.hpp"
#include "proto/membership.pb.h"

namespace chordd {

struct SuperPeer {
  static constexpr std::size_t max_reserves = 2;

  Contact contact;
  Coordinate coordinate;
  /// Edge peers of its that can be dialled.
  std::vector<Contact> reserves;
};

/// Every super peer's list of all the others. It may be stale; routing does not depend on it.
///
/// A peer announces itself. Only the owner of the arc in which an entry lies declares it gone, and only on
/// its own evidence; a live peer refutes that with a higher version. News goes by way of the owner of ID 0,
/// which gathers it, so that broadcasts stay few however fast the ring changes. Comparing digests mends what
/// they miss.
class SuperPeerList {
 public:
  SuperPeerList(Overlay& overlay, std::uint64_t first_version);

  bool has(PeerId peer) const { return find(peer) != nullptr; }
  const SuperPeer* find(PeerId peer) const;
  template <class Visit>
  void for_each(const Visit& visit) const {
    for (const auto& [peer, entry] : entries_) {
      if (!entry.gone()) visit(entry);
    }
  }
  /// The others that would serve a peer at this coordinate best, best first.
  std::vector<const SuperPeer*> nearest(const Coordinate& from, std::size_t most) const;
  /// The number of super peers, by the ring's own evidence where the list lags or is off.
  std::size_t size() const;
  /// It is announced only if it differs enough from what the others have.
  void describe_self(const Coordinate& coordinate, const std::vector<Contact>& reserves);
  /// This super peer and all that it knows of, in order of ring ID.
  std::vector<Contact> all() const;
  /// The same in either role: an edge peer asks its super peer.
  void fetch(Duration timeout, Callback<std::vector<Contact>> done);
  /// Never fails: without a quick answer it gives the last count known.
  void count(const std::function<void(std::size_t)>& done);

  Signal<const Contact&> gained;
  Signal<const Contact&> lost;

 private:
  struct Entry : SuperPeer {
    std::uint64_t version = 0;
    /// Set for a peer that is gone, whose entry outweighs stale news until then.
    TimePoint forget_at = never;
    /// A failure from before this may have been this peer's own isolation.
    TimePoint learnt;

    bool gone() const { return forget_at != never; }
  };

  void on_announce(const Caller& caller, const wire::Announce& question);
  void on_news(const wire::ListEntries& message);
  void on_entries(const Contact& from, const wire::ListEntries& message);
  void on_digest(const Contact& from, const wire::ListDigest& message);
  void on_ask(const Caller& caller, const wire::AskSuperPeers& question);
  void on_ring_changed();

  bool active() const { return overlay_.ring.member() && env_.settings.limits_super_peer_list > 0; }
  const Contact* likely_owner(RingId id) const;
  bool merge(const wire::ListEntry& news);
  bool make_room(PeerId peer);
  void put(const Entry& entry);
  void announce(const wire::ListEntries& news);
  void announce_self();
  void broadcast_news();
  void audit();
  void compare();
  std::vector<std::uint64_t> bucket_hashes(std::size_t count) const;
  static void encode_entry(const Entry& entry, wire::ListEntries& message);

  Overlay& overlay_;
  Environment& env_;
  /// Includes this peer.
  FlatMap<PeerId, Entry> entries_;
  std::size_t live_ = 0;
  SuperPeer own_;
  TimePoint next_description_ = TimePoint::min();
  std::uint64_t version_;
  PeerId compared_with_ = PeerId::None;
  /// The last comparison brought news, which others may lack too.
  bool spreading_ = false;
  std::size_t last_count_ = 0;
  wire::ListEntries gathered_;
  TimePoint next_broadcast_ = TimePoint::min();
  Timer broadcast_timer_;
  Timer announce_timer_;
  Timer audit_timer_;
  Timer compare_timer_;
};

}  // namespace chordd
