#include "view/ring_drawing.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numbers>

#include "view/html.hpp"
#include "view/labels.hpp"
#include "view/words.hpp"

namespace chordd::view {
namespace {

constexpr double radius = 200;
constexpr std::size_t max_labelled = 40;
constexpr std::size_t max_labelled_with_edge_peers = 16;
/// Beyond this only the long links of a few super peers are drawn, or they would fill the circle.
constexpr std::size_t max_chords = 300;
constexpr std::size_t edge_peers_per_row = 5;

/// ID 0 is at the top, and IDs grow clockwise.
Point at(std::uint64_t id, double distance, double aside = 0) {
  const double angle = 2 * std::numbers::pi * (static_cast<double>(id) / 0x1p64) + aside / distance;
  return {distance * std::sin(angle), -distance * std::cos(angle)};
}

std::vector<Point> lay_out(const Topology& topology) {
  std::map<std::uint64_t, std::size_t> attached;
  std::vector<Point> points;
  const bool few = topology.vertices.size() <= max_labelled_with_edge_peers;
  const double spacing = few ? 42 : 8;
  for (const auto& [peer, role] : topology.vertices) {
    if (role == chord::Role::Super) {
      points.push_back(at(peer.ring_id, radius));
      continue;
    }
    const std::size_t index = attached[peer.ring_id]++;
    const std::size_t row = index / edge_peers_per_row;
    const std::size_t sideways = (index % edge_peers_per_row + 1) / 2;
    // The rows crowd together outwards, so that any number of them fits.
    const double outward = (few ? 42 : 20) + 70 * (1 - std::exp(-static_cast<double>(row) / 9));
    points.push_back(at(peer.ring_id, radius + outward,
                        (index % 2 == 0 ? spacing : -spacing) * static_cast<double>(sideways)));
  }
  return points;
}

std::string draw_arcs(const Topology& topology, const std::vector<Point>& points) {
  const auto fingers = std::ranges::count(topology.arcs, chord::LinkKind::Finger, &Topology::Arc::kind);
  const std::size_t every = 1 + static_cast<std::size_t>(fingers) / max_chords;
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

std::string draw_path(const std::vector<std::uint64_t>& path) {
  std::string out;
  for (std::size_t i = 1; i < path.size(); ++i) {
    const Point one = at(path[i - 1], radius);
    const Point other = at(path[i], radius);
    out += fmt::format(R"(<path class="path" d="M{:.1f} {:.1f}L{:.1f} {:.1f}"/>)", one.x, one.y, other.x,
                       other.y);
  }
  return out;
}

}  // namespace

std::string draw_ring(const Topology& topology, const std::string& circled,
                      const std::vector<std::uint64_t>& path) {
  const std::vector<Point> points = lay_out(topology);
  const auto super_peers = static_cast<std::size_t>(
      std::ranges::count(topology.vertices, chord::Role::Super, &Topology::Vertex::role));
  const bool few = points.size() <= max_labelled_with_edge_peers;
  const double size = std::clamp(40 / std::sqrt(static_cast<double>(super_peers) + 1), 1.2, 8.0);
  std::string out = fmt::format(R"(<svg viewBox="-310 -300 620 600" role="img" aria-label="The ring">)"
                                R"(<circle class="ring" r="{}"/>{}{})",
                                radius, draw_arcs(topology, points), draw_path(path));
  Labels labels;
  for (std::size_t i = 0; i < points.size(); ++i) {
    const auto& [peer, role] = topology.vertices[i];
    const bool super = role == chord::Role::Super;
    const bool own = peer.name == circled;
    out += fmt::format(
        R"(<circle class="{}{}" cx="{:.1f}" cy="{:.1f}" r="{:.1f}"><title>{} {}</title></circle>)",
        word_for(role), own ? " own" : "", points[i].x, points[i].y,
        own     ? 8
        : super ? size
        : few   ? 5
                : std::min(size, 2.8),
        html_text(peer.name), ring_id_text(peer.ring_id));
    if (super && (super_peers <= max_labelled || own)) {
      const Point inside = at(peer.ring_id, radius - 20);
      labels.add(peer.name, inside, inside.x > radius / 4 ? -1 : inside.x < -radius / 4 ? 1 : 0);
    } else if (!super && few) {
      labels.add(peer.name, {points[i].x, points[i].y + (points[i].y < 0 ? -18 : 18)}, 0);
    }
  }
  return out + labels.svg() + "</svg>";
}

}  // namespace chordd::view
