#include "services/selection/spsa_rules.hpp"

#include <algorithm>
#include <cmath>

namespace chordd {
namespace {

constexpr std::size_t candidates_compared = 32;
/// A super peer stays as long as it saves this share of what would get it promoted. Without that gap,
/// `grow-shrink` promotes a third more peers.
constexpr double staying_share = 0.25;

double fingers_of(const Cluster& cluster) {
  return std::max(2.0, std::log2(static_cast<double>(cluster.super_peers)));
}

/// What an edge peer would lose by going to the candidate; negative if it gains. Unknown counts as nothing.
double extra_ms(const EdgeView& edge, const Coordinate& present, const EdgeView& candidate) {
  if (!edge.coordinate.trusted() || !present.trusted() || !candidate.coordinate.trusted()) return 0;
  const double there = &edge == &candidate ? 0 : edge.coordinate.detour_ms(candidate.coordinate);
  return there - edge.coordinate.detour_ms(present);
}

double gain_ms(const Cluster& cluster, const EdgeView& candidate) {
  double gain = 0;
  for (const EdgeView& edge : cluster.edge_peers) {
    // What is too little to make the edge peer move is mostly noise, and would add up over many.
    const double margin = move_margin_ms(edge.coordinate.detour_ms(cluster.own));
    gain += std::max(0.0, -extra_ms(edge, cluster.own, candidate) - margin);
  }
  return gain;
}

/// Those that gain, and then up to `wanted` in all of those that lose least.
std::vector<PeerId> followers_of(const Cluster& cluster, const EdgeView& candidate, std::size_t wanted,
                                 bool insist) {
  std::vector<std::pair<double, const EdgeView*>> ranked;
  for (const EdgeView& edge : cluster.edge_peers) {
    if (&edge != &candidate) ranked.emplace_back(extra_ms(edge, cluster.own, candidate), &edge);
  }
  std::ranges::stable_sort(ranked, {}, [](const auto& entry) { return entry.first; });
  std::vector<PeerId> followers;
  for (const auto& [extra, edge] : ranked) {
    const double margin = move_margin_ms(edge->coordinate.detour_ms(cluster.own));
    const bool spared = followers.size() < wanted && (insist || extra <= margin / 2);
    if (extra < -margin || spared) followers.push_back(edge->peer);
  }
  return followers;
}

}  // namespace

double Cluster::upper_bound() const {
  return static_cast<double>(settings.spsa_promote_above) * fingers_of(*this);
}

double Cluster::lower_bound() const {
  return static_cast<double>(settings.spsa_step_down_below) * fingers_of(*this);
}

std::optional<Split> plan_split(const Cluster& cluster) {
  const auto load = static_cast<double>(cluster.edge_peers.size());
  const bool too_few = cluster.super_peers < cluster.settings.spsa_min_super_peers;
  const bool overloaded = load > cluster.upper_bound();
  const bool insist = load > 2 * cluster.upper_bound();
  std::vector<const EdgeView*> candidates;
  for (const EdgeView& edge : cluster.edge_peers) {
    if (edge.candidate) candidates.push_back(&edge);
  }
  // A growing network promotes several at once, before its edge peers could hear of other reserves.
  if ((too_few || overloaded) && !std::ranges::all_of(candidates, &EdgeView::reserve))
    std::erase_if(candidates, std::mem_fn(&EdgeView::reserve));
  // A peer that has been up for long is the likeliest to stay.
  std::ranges::stable_sort(candidates, std::greater(), &EdgeView::uptime);
  candidates.resize(std::min(candidates.size(), candidates_compared));

  std::optional<Split> best;
  double best_score = 0;
  for (const EdgeView* candidate : candidates) {
    const double gain = gain_ms(cluster, *candidate);
    const double seniority = (in_ms(candidate->uptime) + 1) / (in_ms(candidates.front()->uptime) + 1);
    const double score = (gain + 1) * (1 + seniority);
    const bool far = cluster.in_flux && gain >= cluster.far_ms();
    if (score <= best_score || !(too_few || overloaded || far)) continue;
    const std::size_t wanted = too_few || overloaded ? cluster.edge_peers.size() / 2 : 0;
    Split split{candidate->peer, followers_of(cluster, *candidate, wanted, insist), insist};
    // Promoted for load alone, it must not be left so idle that it steps down again.
    if (!too_few && !far && static_cast<double>(split.followers.size()) < cluster.lower_bound()) continue;
    best = std::move(split);
    best_score = score;
  }
  return best;
}

std::vector<PeerId> promotion_candidates(Cluster cluster) {
  std::ranges::stable_sort(cluster.edge_peers, std::greater(), &EdgeView::uptime);
  std::vector<PeerId> candidates;
  for (const EdgeView& edge : cluster.edge_peers) {
    if (edge.candidate) candidates.push_back(edge.peer);
  }
  return candidates;
}

bool is_dispensable(const Cluster& cluster, const std::vector<Coordinate>& other_super_peers) {
  if (cluster.super_peers <= cluster.settings.spsa_min_super_peers || other_super_peers.empty() ||
      static_cast<double>(cluster.edge_peers.size()) >= cluster.lower_bound()) {
    return false;
  }
  if (!cluster.in_flux && !cluster.edge_peers.empty()) return false;
  const auto next_best_ms = [&](const Coordinate& from) {
    return from.detour_ms(
        std::ranges::min(other_super_peers, {}, [&](const auto& other) { return from.detour_ms(other); }));
  };
  double loss = next_best_ms(cluster.own);
  for (const EdgeView& edge : cluster.edge_peers) {
    loss += std::max(0.0, next_best_ms(edge.coordinate) - edge.coordinate.detour_ms(cluster.own));
  }
  return loss < staying_share * cluster.far_ms();
}

}  // namespace chordd
