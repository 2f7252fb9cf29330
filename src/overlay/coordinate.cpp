#include "overlay/coordinate.hpp"

#include <algorithm>
#include <cmath>

namespace chordd {

std::optional<Coordinate> Coordinate::decode(const wire::Coordinate& message) {
  // Each test is written so that a NaN fails it.
  const auto within = [](double value, double low, double high) { return value >= low && value <= high; };
  const bool sound = message.position_size() == dimensions && within(message.height(), 0, furthest_ms) &&
                     within(message.error(), 0, 1) &&
                     std::ranges::all_of(message.position(), [&](float value) {
                       return within(value, -furthest_ms, furthest_ms);
                     });
  if (!sound) return std::nullopt;
  Coordinate coordinate{{}, message.height(), message.error()};
  std::ranges::copy(message.position(), coordinate.position.begin());
  return coordinate;
}

void Coordinate::encode(wire::Coordinate& message) const {
  for (const double value : position) message.add_position(static_cast<float>(value));
  message.set_height(static_cast<float>(height));
  message.set_error(static_cast<float>(error));
}

double Coordinate::distance_ms(const Coordinate& other) const {
  double sum = 0;
  for (std::size_t i = 0; i < dimensions; ++i)
    sum += (position[i] - other.position[i]) * (position[i] - other.position[i]);
  return std::sqrt(sum);
}

}  // namespace chordd
