#include "view/topology.hpp"

#include <fmt/core.h>

#include <boost/locale/encoding_utf.hpp>

#include "view/words.hpp"

namespace chordd::view {
namespace {

/// GML is ASCII, with character entities for the rest.
std::string gml_text(const std::string& text) {
  std::string out;
  for (const char32_t point : boost::locale::conv::utf_to_utf<char32_t>(text)) {
    const bool plain = point >= ' ' && point <= '~' && point != '"' && point != '&';
    out +=
        plain ? std::string(1, static_cast<char>(point)) : fmt::format("&#{};", static_cast<unsigned>(point));
  }
  return out;
}

/// Pajek has no escapes of its own, but draws these entities.
std::string pajek_text(const std::string& text) {
  std::string out;
  for (const char letter : text) {
    const bool special = letter == '"' || letter == '&' || letter == '\\';
    out += special ? fmt::format("&#{};", static_cast<int>(letter)) : std::string(1, letter);
  }
  return out;
}

std::string dot_text(const std::string& text) {
  std::string out;
  for (const char letter : text) {
    if (letter == '"' || letter == '\\') out += '\\';
    out += letter == '&' ? "&amp;" : std::string(1, letter);
  }
  return out;
}

std::string to_gml(const Topology& topology) {
  std::string out = "graph [\n  directed 1\n";
  std::size_t id = 0;
  for (const auto& [peer, role] : topology.vertices) {
    out +=
        fmt::format("  node [ id {} label \"{}\" ringid \"{}\" role \"{}\" address \"{}\" ]\n", id++,
                    gml_text(peer.name), ring_id_text(peer.ring_id), word_for(role), gml_text(peer.address));
  }
  for (const auto& [from, to, kind] : topology.arcs) {
    out += fmt::format("  edge [ source {} target {} kind \"{}\" ]\n", from, to, word_for(kind));
  }
  return out + "]\n";
}

std::string to_pajek(const Topology& topology) {
  std::string out = fmt::format("*Vertices {}\n", topology.vertices.size());
  std::size_t id = 0;
  for (const auto& vertex : topology.vertices)
    out += fmt::format("{} \"{}\"\n", ++id, pajek_text(vertex.peer.name));
  out += "*Arcs\n";
  for (const auto& arc : topology.arcs) out += fmt::format("{} {} 1\n", arc.from + 1, arc.to + 1);
  return out;
}

std::string to_dot(const Topology& topology) {
  std::string out = "digraph chord {\n  layout=circo;\n";
  std::size_t id = 0;
  for (const auto& [peer, role] : topology.vertices) {
    const bool super = role == chord::Role::Super;
    out += fmt::format("  n{} [label=\"{}{}\", shape={}];\n", id++, dot_text(peer.name),
                       super ? "\\n" + ring_id_text(peer.ring_id) : "", super ? "box" : "ellipse");
  }
  for (const auto& [from, to, kind] : topology.arcs) {
    out +=
        fmt::format("  n{} -> n{}{};\n", from, to, kind == chord::LinkKind::Finger ? " [style=dotted]" : "");
  }
  return out + "}\n";
}

}  // namespace

Topology Topology::of_members(const std::vector<chord::Member>& members) {
  Topology topology;
  std::size_t super_peer = 0;
  for (const chord::Member& member : members) {
    const std::size_t index = topology.vertices.size();
    if (member.role == chord::Role::Super) {
      super_peer = index;
    } else {
      topology.arcs.push_back({index, super_peer, chord::LinkKind::SuperPeer});
    }
    topology.vertices.push_back({member.peer, member.role});
  }
  return topology;
}

Topology Topology::of_ring(const std::vector<chord::PeerInfo>& super_peers) {
  Topology topology;
  for (std::size_t i = 0; i < super_peers.size(); ++i) {
    topology.vertices.push_back({super_peers[i]});
    if (super_peers.size() > 1) topology.arcs.push_back({i, (i + 1) % super_peers.size()});
  }
  return topology;
}

std::string to_graph(const Topology& topology, GraphFormat format) {
  if (format == GraphFormat::Gml) return to_gml(topology);
  return format == GraphFormat::Pajek ? to_pajek(topology) : to_dot(topology);
}

}  // namespace chordd::view
