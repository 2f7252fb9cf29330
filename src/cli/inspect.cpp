#include <fmt/core.h>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "view/table.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

using view::json_of;
using view::milliseconds;
using view::milliseconds_text;
using view::or_null;
using view::ring_id_text;
using view::Row;
using view::word_for;

std::vector<Row> rows_of(const chord::Status& status) {
  const bool super = status.role == chord::Role::Super;
  const std::string role = !status.connected ? "not connected" : super ? "super peer" : "edge peer";
  const char* reach = !status.reachable   ? "not dialled yet"
                      : *status.reachable ? "reachable"
                                          : "the ring cannot dial it";
  std::vector<Row> rows{
      {"name", status.self.name},
      {"fingerprint", status.fingerprint},
      {"version", status.version},
      {"role", role + ": " + status.role_reason},
      {"address", fmt::format("{} ({})", status.self.address, reach)},
      {"public address", status.nat.public_address},
      {"NAT", view::describe(status.nat)},
      {"ring ID", status.connected ? ring_id_text(status.self.ring_id) : ""},
      {"super peer", status.super_peer},
      {"standby", status.standby},
      {"predecessor", status.predecessor},
      {"successor", status.successor},
      {"edge peers", super ? std::to_string(status.edge_peers) : ""},
      {"super peers", status.connected ? std::to_string(status.super_peers) : ""},
      {"store", status.store_used == 0
                    ? ""
                    : fmt::format("{:.1f} of {:.1f} MiB", static_cast<double>(status.store_used) / 0x1p20,
                                  static_cast<double>(status.store_quota) / 0x1p20)},
      {"ranges", view::describe(status.store_health)},
      {"problem", status.problem ? chord::printable(status.problem->message) : ""}};
  std::erase_if(rows, [](const Row& row) { return row[1].empty(); });
  return rows;
}

/// Prints a list as JSON lines, or as a table under the heading.
template <class Item, class ToJson, class ToRow>
int print_list(const chord::Result<std::vector<Item>>& items, const Arguments& arguments, Row heading,
               ToJson to_json, ToRow to_row) {
  if (!items) return report(items.error());
  std::vector<Row> rows{std::move(heading)};
  for (const Item& item : *items) {
    if (arguments.json) {
      print_json(to_json(item));
    } else {
      rows.push_back(to_row(item));
    }
  }
  if (!arguments.json) print(view::to_table(rows));
  return 0;
}

}  // namespace

int run_status(chord::Node& node, const Arguments& arguments) {
  const auto status = node.status(arguments.timeout());
  if (!status) return report(status.error());
  if (arguments.json) {
    print_json(json_of(*status));
  } else {
    print(view::to_table(rows_of(*status)));
  }
  return 0;
}

int run_peers(chord::Node& node, const Arguments& arguments) {
  const auto to_json = [](const chord::LinkInfo& link) { return json_of(link); };
  const auto to_row = [](const chord::LinkInfo& link) {
    return Row{link.peer.name, std::string(word_for(link.kind)), ring_id_text(link.peer.ring_id),
               link.peer.address, milliseconds_text(link.rtt)};
  };
  return print_list(node.links(arguments.timeout()), arguments, {"NAME", "KIND", "RING ID", "ADDRESS", "RTT"},
                    to_json, to_row);
}

int run_ring(chord::Node& node, const Arguments& arguments) {
  const auto ring = node.ring(arguments.timeout());
  if (ring && arguments.format) {
    print(view::to_graph(view::Topology::of_ring(*ring), *arguments.format));
    return 0;
  }
  return print_list(
      ring, arguments, {"RING ID", "NAME", "ADDRESS"},
      [](const chord::PeerInfo& peer) { return json_of(peer); },
      [](const chord::PeerInfo& peer) { return Row{ring_id_text(peer.ring_id), peer.name, peer.address}; });
}

int run_resolve(chord::Node& node, const Arguments& arguments) {
  const auto found = node.resolve(arguments.subject, arguments.timeout());
  if (!found) return report(found.error());
  const chord::PeerInfo& super_peer = found->super_peer;
  if (arguments.json) {
    print_json({{"name", found->name},
                {"fingerprint", found->fingerprint},
                {"location", found->location},
                {"ring_id", ring_id_text(super_peer.ring_id)},
                {"super_peer", or_null(super_peer.name)},
                {"address", or_null(super_peer.address)}});
    return 0;
  }
  const std::string at = super_peer.name.empty() ? "none: it has gone, though the lease lives on"
                                                 : super_peer.name + " at " + super_peer.address;
  print(view::to_table({{"name", found->name},
                        {"fingerprint", found->fingerprint},
                        {"location", found->location},
                        {"super peer", at}}));
  return 0;
}

int run_ping(chord::Node& node, const Arguments& arguments) {
  const auto pong = node.ping(arguments.subject, arguments.timeout());
  if (!pong) return report(pong.error());
  const char* path = pong->hops > 1 ? "relayed" : "direct";
  if (arguments.json) {
    print_json(
        {{"name", arguments.subject},
         {"rtt_ms", milliseconds(pong->rtt)},
         {"path", path},
         {"hops", pong->hops},
         {"estimated_rtt_ms", pong->estimated_rtt ? Json(milliseconds(*pong->estimated_rtt)) : Json()}});
  } else {
    print(fmt::format("{}: {}, {}, {}{}\n", arguments.subject, milliseconds_text(pong->rtt), path,
                      view::counted(pong->hops, "hop"),
                      pong->estimated_rtt
                          ? "; estimate for a direct link " + milliseconds_text(*pong->estimated_rtt)
                          : ""));
  }
  return 0;
}

int run_trace(chord::Node& node, const Arguments& arguments) {
  const auto hops = arguments.key ? node.trace_key(*arguments.key, arguments.timeout())
                                  : node.trace(arguments.subject, arguments.timeout());
  const auto number = [&](const chord::Hop& hop) { return static_cast<std::size_t>(&hop - hops->data()); };
  const auto to_json = [&](const chord::Hop& hop) { return json_of(hop, number(hop)); };
  const auto to_row = [&](const chord::Hop& hop) {
    return Row{std::to_string(number(hop)), ring_id_text(hop.peer.ring_id), hop.peer.name, hop.peer.address,
               hop.answered ? milliseconds_text(hop.rtt) : "no answer"};
  };
  return print_list(hops, arguments, {"HOP", "RING ID", "NAME", "ADDRESS", "RTT"}, to_json, to_row);
}

}  // namespace chordd::cli
