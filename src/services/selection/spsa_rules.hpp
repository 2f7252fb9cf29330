#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "core/identity.hpp"
#include "core/settings.hpp"
#include "overlay/coordinate.hpp"

// The decisions of Chord-SPSA, apart from the messages that carry them out.
namespace chordd {

/// By how much another super peer must be nearer before an edge peer moves. Without it, peers that are
/// equally far apart never rest; `proximity` with `world.delays = "uniform"` shows it.
inline double move_margin_ms(double present_ms) {
  return 2 + 0.15 * present_ms;
}

struct EdgeView {
  PeerId peer = PeerId::None;
  Coordinate coordinate;
  Duration uptime{};
  /// It can be dialled, and its role is not pinned.
  bool candidate = false;
  /// It is among those that rebuild the ring if all super peers fail.
  bool reserve = false;
};

/// What a super peer knows of its own situation.
struct Cluster {
  const Settings& settings;
  std::size_t super_peers = 1;
  Coordinate own;
  std::vector<EdgeView> edge_peers;
  Duration typical_rtt{};
  /// Its edge peers have changed lately. Otherwise only coordinates drift, which is no reason to reorganise.
  bool in_flux = true;

  /// The bounds on edge peers grow with the ring, as its number of distinct fingers does.
  double upper_bound() const;
  double lower_bound() const;
  /// What a promotion must save a group in all. It grows with the network's own distances.
  double far_ms() const { return std::max(in_ms(settings.spsa_far), 2 * in_ms(typical_rtt)); }
};

struct Split {
  PeerId promoted = PeerId::None;
  std::vector<PeerId> followers;
  /// The followers are to go even if it is further for them.
  bool insist = false;
};

/// Whom to promote, if there are too few super peers, this one is overloaded, or a group is far from it.
std::optional<Split> plan_split(const Cluster& cluster);

/// The edge peers that can be promoted, those that have been up longest first.
std::vector<PeerId> promotion_candidates(Cluster cluster);

/// Whether the super peer is underused, and neither it nor its edge peers would be much further from the
/// others.
bool is_dispensable(const Cluster& cluster, const std::vector<Coordinate>& other_super_peers);

}  // namespace chordd
