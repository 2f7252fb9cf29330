#pragma once

#include <string>
#include <vector>

#include "chord/status.hpp"

namespace chordd::view {

/// An SVG element with the peers at their coordinates, seen from the side on which they spread most; empty if
/// fewer than two have one. It takes its colours from the page, by the classes super, edge, own and line.
std::string draw_latency_map(const std::vector<chord::Member>& members, const std::string& own_name);

}  // namespace chordd::view
