#include "view/latency_map.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <valarray>

#include "view/html.hpp"
#include "view/labels.hpp"
#include "view/words.hpp"

namespace chordd::view {
namespace {

using Vector = std::valarray<double>;

constexpr double half_width = 270;
constexpr double half_height = 235;
constexpr std::size_t max_labelled_points = 40;

/// Takes the direction of the widest spread out of the points, and returns where each lay along it.
Vector extract_axis(std::vector<Vector>& points) {
  Vector axis(1, points.front().size());
  for (int round = 0; round < 30; ++round) {
    Vector next = axis * 1e-12;
    for (const Vector& point : points) next += point * (point * axis).sum();
    axis = next / std::sqrt((next * next).sum());
  }
  Vector along(points.size());
  for (std::size_t i = 0; i < points.size(); ++i) {
    along[i] = (points[i] * axis).sum();
    points[i] -= axis * along[i];
  }
  return along - (along.min() + along.max()) / 2;
}

}  // namespace

std::string draw_latency_map(const std::vector<chord::Member>& members, const std::string& own_name) {
  std::vector<const chord::Member*> shown;
  for (const chord::Member& each : members) {
    if (each.coordinate) shown.push_back(&each);
  }
  if (shown.size() < 2) return {};
  const auto rank = [&](const chord::Member* each) {
    return std::pair(each->peer.name != own_name, each->role != chord::Role::Super);
  };
  std::ranges::stable_sort(shown, {}, rank);
  std::vector<Vector> points;
  Vector centre(shown.front()->coordinate->position.size());
  for (const chord::Member* each : shown)
    centre += points.emplace_back(each->coordinate->position.data(), centre.size());
  for (Vector& point : points) point -= centre / static_cast<double>(points.size());
  const Vector x = extract_axis(points);
  const Vector y = extract_axis(points);
  const double ms_per_unit = std::max({x.max() / half_width, y.max() / half_height, 1 / half_width / 10});

  Labels labels;
  std::string dots;
  for (std::size_t i = 0; i < shown.size(); ++i) {
    const auto& [peer, role, coordinate] = *shown[i];
    const Point at{x[i] / ms_per_unit, y[i] / ms_per_unit};
    const bool stands_out = role == chord::Role::Super || peer.name == own_name;
    dots.insert(0, fmt::format(R"(<circle class="{}{}" cx="{:.1f}" cy="{:.1f}" r="{}">)"
                               "<title>{}, access link {:.1f} ms</title></circle>",
                               word_for(role), peer.name == own_name ? " own" : "", at.x, at.y,
                               stands_out ? 7 : 4, html_text(peer.name), coordinate->height));
    const int side = at.x > 0 ? -1 : 1;
    if (stands_out || shown.size() <= max_labelled_points)
      labels.add(peer.name, {at.x + 12 * side, at.y}, side);
  }
  const double scale = std::pow(10, std::floor(std::log10(ms_per_unit * 400)));
  return fmt::format(R"(<svg viewBox="-300 -260 600 560" role="img" aria-label="The latency map">{}{})"
                     R"(<path class="line" d="M-290 280v6h{:.1f}v-6"/>)"
                     R"(<text class="name" x="-290" y="272">{:g} ms round trip</text></svg>)",
                     dots, labels.svg(), scale / ms_per_unit, scale);
}

}  // namespace chordd::view
