#pragma once

#include <cstddef>
#include <optional>
#include <set>
#include <vector>

#include "core/backoff.hpp"
#include "proto/membership.pb.h"
#include "services/discovery/known_peers.hpp"

namespace chordd {

/// Follows seeds: eagerly while the peer is cut off, and slowly ever after, so that split rings merge.
class Bootstrap {
 public:
  Bootstrap(Overlay& overlay, KnownPeers& known);

  void start();
  void stop();
  /// Tries an address now, and from then on like any bootstrap address.
  const Seed& add(const Address& address);
  /// The peer may be in another ring by now.
  void miss(PeerId peer);

  bool has_seeds() const { return !known_.seeds().empty(); }
  /// Every seed has been tried, and none is in a network.
  bool exhausted() const;
  /// The lowest ID among the peers that could found a ring and that this one is waiting for or with.
  std::optional<PeerId> lowest_waiting() const;
  /// Some seed waits, in the end, for this very peer.
  bool waits_for_itself() const;
  /// Why the bootstrap addresses have failed. Refused only if all of them refuse.
  std::optional<Error> trouble() const;

  /// Whether this peer would found a ring if it had to.
  std::function<bool()> may_found;
  /// Whether the super-peer list has this peer as live, and so will see to it if it is in another ring.
  std::function<bool(PeerId)> listed;
  /// Super peers of a network, for a peer that has none.
  Signal<const std::vector<Contact>&> found;
  /// A try has ended.
  Signal<> progressed;

 private:
  void on_ask(const Contact& from, const chord::wire::AskWayIn& message);
  void on_way_in(const Contact& from, const chord::wire::WayIn& message);
  void on_dialled(Seed& seed, const Result<PeerId>& peer);
  void on_lost(PeerId peer);
  void on_moved();

  bool eager() const;
  chord::wire::WayIn way_in() const;
  void follow(Seed& seed);
  void follow_due();
  void probe();
  void retry_soon();
  void merge_with(const Contact& super_peer);

  Overlay& overlay_;
  Environment& env_;
  KnownPeers& known_;
  bool running_ = false;
  /// Peers that asked before this one had joined.
  std::set<PeerId> askers_;
  Backoff probe_backoff_;
  std::size_t probes_ = 0;
  Timer timer_;
};

}  // namespace chordd
