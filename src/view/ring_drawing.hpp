#pragma once

#include <string>

#include "view/topology.hpp"

namespace chordd::view {

/// An SVG element: super peers on a circle at their IDs, each with its edge peers outside it, and long links
/// as chords. It takes its colours from the page, by the classes ring, super, edge, uplink and finger.
std::string draw_ring(const Topology& topology);

}  // namespace chordd::view
