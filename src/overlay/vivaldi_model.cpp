#include "overlay/vivaldi_model.hpp"

#include <algorithm>
#include <cmath>

namespace chordd {
namespace {

using Vector = std::array<double, Coordinate::dimensions>;

constexpr std::size_t samples_kept = 5;
constexpr int rounds = 12;
/// Below this, differences are noise; it also keeps a zero round trip out of every divisor.
constexpr double noise_ms = 2;
/// With so few springs, the fit says nothing about the error.
constexpr double landmarks_for_trust = 3;

struct Spring {
  const Coordinate* anchor;
  double length_ms;
};

double lower_median(std::vector<double> values) {
  const auto middle = values.begin() + (std::ssize(values) - 1) / 2;
  std::ranges::nth_element(values, middle);
  return *middle;
}

/// Peers at one point are pushed apart in a random direction.
Vector direction_from(const Coordinate& anchor, const Coordinate& own, Random& random) {
  Coordinate tip = own;
  while (tip.distance_ms(anchor) < 1e-6) {
    for (double& value : tip.position) value += random.unit() - 0.5;
  }
  const double length = tip.distance_ms(anchor);
  for (std::size_t i = 0; i < tip.position.size(); ++i)
    tip.position[i] = (tip.position[i] - anchor.position[i]) / length;
  return tip.position;
}

void relax_once(Coordinate& own, const std::vector<Spring>& model, Random& random) {
  Vector push{};
  double lift = 0;
  double total = 0;
  for (const auto& [anchor, length_ms] : model) {
    const double force = length_ms - own.rtt_ms(*anchor);
    // A spring pulls less, the less its anchor knows where it is. Its pull levels off as it is stretched,
    // because some paths fit no geometry, and must not drag the peer away from all the others.
    const double weight = 1 / ((0.3 + anchor->error) * (std::abs(force) + 0.05 * length_ms + noise_ms));
    const Vector direction = direction_from(*anchor, own, random);
    for (std::size_t i = 0; i < push.size(); ++i) push[i] += weight * force * direction[i];
    lift += weight * force;
    total += weight;
  }
  for (std::size_t i = 0; i < push.size(); ++i) {
    own.position[i] =
        std::clamp(own.position[i] + push[i] / total, -Coordinate::furthest_ms, Coordinate::furthest_ms);
  }
  // The access link is no slower than the quickest path.
  const double shortest = std::ranges::min(model, {}, &Spring::length_ms).length_ms;
  own.height = std::clamp(own.height + 0.25 * lift / total, 0.0, shortest);
}

}  // namespace

double VivaldiModel::Landmark::rtt_ms() const {
  return lower_median(samples_ms);
}

double VivaldiModel::typical_rtt_ms() const {
  std::vector<double> all;
  all.reserve(landmarks_.size());
  for (const auto& [peer, landmark] : landmarks_) all.push_back(landmark.rtt_ms());
  return all.empty() ? 0 : lower_median(std::move(all));
}

void VivaldiModel::add_sample(PeerId peer, const Coordinate& its, double rtt_ms, TimePoint now) {
  if (!(rtt_ms >= 0 && rtt_ms <= Coordinate::furthest_ms)) return;
  if (landmarks_.size() == max_landmarks && !landmarks_.contains(peer)) {
    landmarks_.erase(std::ranges::min_element(landmarks_, {}, [](const auto& entry) {
      return std::pair(entry.second.updated, entry.second.measured);
    }));
  }
  Landmark& landmark = landmarks_[peer];
  if (landmark.samples_ms.size() == samples_kept) landmark.samples_ms.erase(landmark.samples_ms.begin());
  landmark.samples_ms.push_back(rtt_ms);
  landmark.measured = now;
  update(peer, its, now);
}

void VivaldiModel::update(PeerId peer, const Coordinate& its, TimePoint now) {
  const auto found = landmarks_.find(peer);
  if (found == landmarks_.end()) return;
  found->second.coordinate = its;
  found->second.updated = now;
}

void VivaldiModel::expire(TimePoint before) {
  std::erase_if(landmarks_, [&](const auto& entry) { return entry.second.updated < before; });
}

void VivaldiModel::relax(Random& random) {
  if (landmarks_.empty()) return;
  std::vector<Spring> model;
  model.reserve(landmarks_.size());
  for (const auto& [peer, landmark] : landmarks_) model.push_back({&landmark.coordinate, landmark.rtt_ms()});
  for (int round = 0; round < rounds; ++round) relax_once(own_, model, random);

  std::vector<double> errors;
  errors.reserve(model.size());
  for (const auto& [anchor, length_ms] : model) {
    errors.push_back(std::abs(own_.rtt_ms(*anchor) - length_ms) / (length_ms + noise_ms));
  }
  const double doubt = std::max(0.0, 1 - static_cast<double>(model.size()) / landmarks_for_trust);
  own_.error = std::min(1.0, lower_median(std::move(errors)) + doubt);
}

}  // namespace chordd
