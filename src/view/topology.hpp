#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "chord/status.hpp"

namespace chordd::view {

/// Peers and the links between them, as a directed graph.
struct Topology {
  struct Vertex {
    chord::PeerInfo peer;
    chord::Role role = chord::Role::Super;
  };

  struct Arc {
    /// Indices into the vertices.
    std::size_t from = 0;
    std::size_t to = 0;
    chord::LinkKind kind = chord::LinkKind::Successor;
  };

  /// Super peers in ring order, each pointing at the next.
  static Topology of_ring(const std::vector<chord::PeerInfo>& super_peers);
  /// As Node::members lists them; each edge peer points at its super peer.
  static Topology of_members(const std::vector<chord::Member>& members);

  std::vector<Vertex> vertices;
  std::vector<Arc> arcs;
};

enum class GraphFormat { Gml, Pajek, Dot };

std::string to_graph(const Topology& topology, GraphFormat format);

}  // namespace chordd::view
