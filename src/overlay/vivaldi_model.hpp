#pragma once

#include <cstddef>
#include <map>
#include <vector>

#include "core/identity.hpp"
#include "core/random.hpp"
#include "overlay/coordinate.hpp"

namespace chordd {

/// Vivaldi's model: a spring to each measured peer, as long as the round trip to it. The springs are
/// remembered and relaxed together, so that a few dozen samples do what takes hundreds if each is used once.
class VivaldiModel {
 public:
  static constexpr std::size_t max_landmarks = 40;

  struct Landmark {
    Coordinate coordinate;
    /// The last few, oldest first.
    std::vector<double> samples_ms;
    TimePoint measured;
    TimePoint updated;

    /// The lower median, since a stall only ever makes a sample longer.
    double rtt_ms() const;
  };

  const Coordinate& coordinate() const { return own_; }
  const std::map<PeerId, Landmark>& landmarks() const { return landmarks_; }
  /// The median round trip to the landmarks; zero without any.
  double typical_rtt_ms() const;

  void restore(const Coordinate& coordinate) { own_ = coordinate; }
  /// A full table makes room by dropping the landmark that was heard of longest ago.
  void add_sample(PeerId peer, const Coordinate& its, double rtt_ms, TimePoint now);
  /// A landmark has moved.
  void update(PeerId peer, const Coordinate& its, TimePoint now);
  /// Drops landmarks not heard of since then, whose coordinates the others have left behind.
  void expire(TimePoint before);
  void relax(Random& random);

 private:
  Coordinate own_;
  std::map<PeerId, Landmark> landmarks_;
};

}  // namespace chordd
