#include "view/ring_drawing.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numbers>

#include "view/html.hpp"
#include "view/words.hpp"

namespace chordd::view {
namespace {

constexpr double radius = 200;
constexpr std::size_t most_labelled = 40;
/// Beyond this only the long links of a few super peers are drawn, or they would fill the circle.
constexpr std::size_t most_chords = 300;
constexpr std::size_t edge_peers_per_row = 5;

struct Point {
  double x = 0;
  double y = 0;
};

/// ID 0 is at the top, and IDs grow clockwise.
Point at(std::uint64_t id, double distance, double aside = 0) {
  const double angle = 2 * std::numbers::pi * (static_cast<double>(id) / 0x1p64) + aside / distance;
  return {distance * std::sin(angle), -distance * std::cos(angle)};
}

std::vector<Point> lay_out(const Topology& topology) {
  std::map<std::uint64_t, std::size_t> attached;
  std::vector<Point> points;
  for (const auto& [peer, role] : topology.vertices) {
    if (role == chord::Role::Super) {
      points.push_back(at(peer.ring_id, radius));
      continue;
    }
    const std::size_t index = attached[peer.ring_id]++;
    const std::size_t row = index / edge_peers_per_row;
    const std::size_t sideways = (index % edge_peers_per_row + 1) / 2;
    // The rows crowd together outwards, so that any number of them fits.
    const double outward = 20 + 70 * (1 - std::exp(-static_cast<double>(row) / 9));
    points.push_back(
        at(peer.ring_id, radius + outward, (index % 2 == 0 ? 7 : -7) * static_cast<double>(sideways)));
  }
  return points;
}

std::string draw_arcs(const Topology& topology, const std::vector<Point>& points) {
  const auto fingers = std::ranges::count(topology.arcs, chord::LinkKind::Finger, &Topology::Arc::kind);
  const std::size_t every = 1 + static_cast<std::size_t>(fingers) / most_chords;
  std::string out;
  for (const auto& [from, to, kind] : topology.arcs) {
    const Point one = points[from];
    const Point other = points[to];
    if (kind == chord::LinkKind::SuperPeer) {
      out += fmt::format(R"(<path class="uplink" d="M{:.1f} {:.1f}L{:.1f} {:.1f}"/>)", one.x, one.y, other.x,
                         other.y);
    } else if (kind == chord::LinkKind::Finger && from % every == 0) {
      out += fmt::format(R"(<path class="finger" d="M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}"/>)", one.x,
                         one.y, (one.x + other.x) / 3, (one.y + other.y) / 3, other.x, other.y);
    }
  }
  return out;
}

}  // namespace

std::string draw_ring(const Topology& topology) {
  const std::vector<Point> points = lay_out(topology);
  const auto super_peers = static_cast<std::size_t>(
      std::ranges::count(topology.vertices, chord::Role::Super, &Topology::Vertex::role));
  const double size = std::clamp(40 / std::sqrt(static_cast<double>(super_peers) + 1), 1.2, 6.0);
  std::string out = fmt::format(R"(<svg viewBox="-300 -300 600 600" role="img" aria-label="The ring">)"
                                R"(<circle class="ring" r="{}"/>{})",
                                radius, draw_arcs(topology, points));
  for (std::size_t i = 0; i < points.size(); ++i) {
    const auto& [peer, role] = topology.vertices[i];
    const bool super = role == chord::Role::Super;
    out +=
        fmt::format(R"(<circle class="{}" cx="{:.1f}" cy="{:.1f}" r="{:.1f}"><title>{} {}</title></circle>)",
                    word_for(role), points[i].x, points[i].y, super ? size : std::min(size, 2.6),
                    html_text(peer.name), ring_id_text(peer.ring_id));
    if (!super || super_peers > most_labelled) continue;
    const Point label = at(peer.ring_id, radius - 22);
    out += fmt::format(R"(<text x="{:.1f}" y="{:.1f}" text-anchor="middle">{}</text>)", label.x, label.y + 4,
                       html_text(peer.name));
  }
  return out + "</svg>";
}

}  // namespace chordd::view
