#pragma once

#include <string>

#include "view/topology.hpp"

namespace chordd::view {

/// An SVG element: super peers on a circle at their IDs, each with its edge peers outside it, and long links
/// as chords. It takes its colours from the page, by the classes of page_style. One peer may be circled, and
/// a path of ring IDs drawn.
std::string draw_ring(const Topology& topology, const std::string& circled = {},
                      const std::vector<std::uint64_t>& path = {});

}  // namespace chordd::view
