#pragma once

#include <list>
#include <optional>

#include "overlay/overlay.hpp"

namespace chordd {

/// A way into the network: a bootstrap address, or a super peer that was once seen.
struct Seed {
  std::optional<Address> bootstrap;
  /// For a bootstrap address: whoever last answered there, if anybody has.
  Contact contact;
  /// Since when it is not known to be in this peer's network.
  std::optional<TimePoint> missing;

  int tries = 0;
  int dials = 0;
  TimePoint last_try = TimePoint::min();
  TimePoint next_try = TimePoint::min();
  /// How the latest try ended: in an error, or with the lowest peer ID that it is waiting with.
  std::optional<Error> error;
  std::optional<PeerId> waiting;

  void confirm();
};

/// The seeds that a peer has. No failure removes one, so the list cannot run dry; only newer ones do.
class KnownPeers {
 public:
  explicit KnownPeers(Overlay& overlay);

  /// Whether a program may have this peer join through it, since no bootstrap address is ever forgotten.
  Result<void> check_room(const Address& address) const;
  /// The reference stays valid for the life of the peer.
  Seed& add_bootstrap(const Address& address);
  /// Bootstrap addresses first, then the most recently seen.
  std::list<Seed>& seeds() { return seeds_; }
  const std::list<Seed>& seeds() const { return seeds_; }
  /// Edge peers that would rebuild the ring.
  void remember_reserves(const std::vector<Contact>& reserves);
  void save();

 private:
  void gather();
  void remember(const Contact& contact);

  Overlay& overlay_;
  std::list<Seed> seeds_;
  Timer gather_timer_;
};

}  // namespace chordd
