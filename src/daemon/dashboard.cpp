#include "daemon/dashboard.hpp"

#include <fmt/chrono.h>

#include <ranges>

#include "view/chart.hpp"
#include "view/html.hpp"
#include "view/json.hpp"
#include "view/latency_map.hpp"
#include "view/ring_drawing.hpp"
#include "view/store_summary.hpp"
#include "view/table.hpp"
#include "view/words.hpp"

namespace chordd::dashboard {
namespace {

using chord::Role;
using view::html_text;
using view::Row;
using view::word_for;

constexpr std::size_t max_names_listed = 40;

constexpr std::string_view style = R"(
body { padding: 8px 16px; } h1 { font-size: 24px; overflow-wrap: anywhere; } h2 { font-size: 16px; margin: 0 0 6px; }
section { grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)); gap: 28px 40px; }
section > div { min-width: 0; } section p { margin: 4px 0; } #heading p { margin: 4px 0; }
.rows { max-height: 320px; overflow: auto; } th { position: sticky; top: 0; background: var(--page); }
th, td { font-size: 14px; padding: 4px 12px 4px 0; white-space: nowrap; }
td:first-child, #members td:last-child, #store td { white-space: normal; overflow-wrap: anywhere; min-width: 5em; }
#traffic div { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(260px, 100%), 1fr)); gap: 12px; }
figcaption { font-weight: 400; color: var(--soft); } svg { max-height: 460px; }
form { display: flex; flex-wrap: wrap; gap: 8px; margin-bottom: 8px; } input { flex: 1; min-width: 8em; }
input, select, button { font: inherit; padding: 4px 8px; }
.bad { color: #d1342f; font-weight: 600; overflow-wrap: anywhere; } .key b { font-size: 18px; line-height: 1; color: var(--main); }
.key b + b { color: var(--second); }
@media (max-width: 500px) { svg text.name { font-size: 20px; } }
)";

std::string table(const Row& heading, const std::vector<Row>& rows, std::string_view if_empty) {
  if (rows.empty()) return fmt::format("<p>{}</p>", if_empty);
  std::string out = R"(<div class="rows"><table><tr>)";
  for (const std::string& cell : heading) out += "<th>" + cell + "</th>";
  for (const Row& row : rows) {
    out += "</tr><tr>";
    for (const std::string& cell : row) out += "<td>" + html_text(cell) + "</td>";
  }
  return out + "</tr></table></div>";
}

std::string panel(std::string_view id, std::string_view title, const std::string& content) {
  return fmt::format(R"(<div id="{}"><h2>{}</h2>{}</div>)", id, title, content);
}

std::string heading(const Snapshot& snapshot) {
  const chord::Status& status = snapshot.status;
  const std::string role = !status.connected            ? "Not connected"
                           : status.role == Role::Super ? "Super peer at " + status.self.address
                                                        : "Edge peer of " + status.super_peer;
  return fmt::format(R"(<div id="heading"><h1>{}</h1><p>{}: {} · chordd {}</p><p class="bad">{}</p></div>)",
                     html_text(status.self.name), html_text(role), html_text(status.role_reason),
                     status.version, html_text(status.problem ? status.problem->message : ""));
}

std::string drawings(const Snapshot& snapshot) {
  const auto& members = snapshot.members;
  const std::string& own = snapshot.status.self.name;
  const auto supers = std::ranges::count(members, Role::Super, &chord::Member::role);
  const std::string key = fmt::format(R"(<p class="key"><b>●</b> {} super, <b>●</b> {} edge; )"
                                      "this peer is circled</p>",
                                      supers, std::ssize(members) - supers);
  const std::string map = view::draw_latency_map(members, own);
  return panel("ring", "Ring", key + view::draw_ring(view::Topology::of_members(members), own)) +
         panel("map", "Latency map",
               map.empty() ? "<p>Fewer than two peers have measured their place so far.</p>"
                           : "<p>Distance is the estimated round trip, less the access links</p>" + map);
}

std::string members(const Snapshot& snapshot) {
  std::vector<Row> rows;
  std::size_t count = 0;
  for (const auto& [peer, role, coordinate] : snapshot.members) {
    count = role == Role::Super ? 0 : count + 1;
    if (count == 0) rows.push_back({peer.name, peer.address, "", ""});
    rows.back()[2] = std::to_string(count);
    if (count > 0 && count <= max_names_listed) rows.back()[3] += (count > 1 ? ", " : "") + peer.name;
    if (count == max_names_listed + 1) rows.back()[3] += ", …";
  }
  return panel("members", "Super peers, in ring order",
               table({"Name", "Address", "Edge", "Their names"}, rows, "None is known."));
}

std::string store(const Snapshot& snapshot) {
  const view::StoreSummary summary(snapshot.store);
  std::vector<Row> rows = snapshot.store.empty() ? std::vector<Row>() : summary.rows();
  const std::string own = view::describe(snapshot.status.store_health);
  const bool grave = snapshot.status.store_health.unreadable + snapshot.status.store_health.provisional > 0 ||
                     summary.lacks_majority();
  const std::string note = own.empty() ? "" : "This peer's ranges: " + own;
  return panel("store", "Store and queues",
               (grave ? R"(<p class="bad">Some data lacks its majority of replicas.</p>)" : "") +
                   table({"Data", "In the network"}, rows, "Not all owners have answered.") + "<p>" +
                   html_text(note) + "</p>");
}

std::string queues(const Snapshot& snapshot) {
  std::vector<Row> rows;
  rows.reserve(snapshot.queues.size());
  for (const view::QueueSummary& each : snapshot.queues) rows.push_back(view::row_of(each));
  return panel("queues", "Queues and workers",
               table(view::queue_heading(), rows, "None is known to be in use."));
}

std::string links(const Snapshot& snapshot) {
  std::vector<Row> rows;
  rows.reserve(snapshot.links.size());
  for (const auto& [peer, kind, rtt] : snapshot.links)
    rows.push_back({peer.name, std::string(word_for(kind)), view::milliseconds_text(rtt), peer.address});
  return panel("links", "This peer's links",
               table({"Name", "Kind", "Round trip", "Address"}, rows, "None is open."));
}

std::string traffic(const History::Recent& recent) {
  if (recent.traffic.size() < 2) return panel("traffic", "Traffic", "<p>Being measured.</p>");
  std::string charts;
  for (const auto& [title, field] :
       {std::pair("Sent", &History::Rate::sent), {"Received", &History::Rate::received}}) {
    const double peak = std::ranges::max(recent.traffic, {}, field).*field;
    const auto [unit, bytes] = peak >= 2e6 ? std::pair("MB", 1e6) : std::pair("kB", 1e3);
    view::Chart chart{fmt::format("{}: {:.1f} {}/s", title, recent.traffic.back().*field / bytes, unit),
                      "seconds"};
    for (auto ago = std::ssize(recent.traffic) - 1; const History::Rate& rate : recent.traffic)
      chart.points.push_back({static_cast<double>(-ago-- * History::period.count()), rate.*field / bytes});
    charts += view::draw_chart(chart);
  }
  return panel("traffic", "Traffic", "<div>" + charts + "</div>");
}

std::string events(const History::Recent& recent) {
  std::vector<Row> rows;
  for (const auto& [time, kind, peer] : std::views::reverse(recent.events)) {
    std::string words(word_for(kind));
    std::ranges::replace(words, '_', ' ');
    rows.push_back({peer.name, words, fmt::format("{:%b %d %T}", fmt::gmtime(time))});
  }
  return panel("events", "Recent events", table({"Peer", "Event", "UTC"}, rows, "None so far."));
}

}  // namespace

std::string panels(const Snapshot& snapshot) {
  return heading(snapshot) + drawings(snapshot) + members(snapshot) + store(snapshot) + queues(snapshot) +
         links(snapshot) + traffic(snapshot.recent) + events(snapshot.recent);
}

std::string page(const Snapshot& snapshot) {
  return fmt::format(R"(<!doctype html><html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">
<title>{} · chordd</title><style>{}{}</style><script src="dashboard.js" defer></script>
{}<p id="stale" class="bad" role="alert" hidden>The daemon does not answer. This is what it last said.</p>
<section>{}{}{}{}{}{}<div><h2>Trace across the ring</h2><form>
<select aria-label="What to trace"><option>name</option><option>key</option></select>
<input aria-label="The name or key" required><button>Trace</button></form><div id="trace" aria-live="polite"></div></div>
</section></html>
)",
                     html_text(snapshot.status.self.name), view::page_style, style, heading(snapshot),
                     drawings(snapshot), members(snapshot), store(snapshot) + queues(snapshot),
                     links(snapshot), traffic(snapshot.recent), events(snapshot.recent));
}

std::string trace(const chord::Result<std::vector<chord::Hop>>& hops,
                  const std::vector<chord::Member>& members) {
  if (!hops) return fmt::format(R"(<div id="trace" class="bad">{}</div>)", html_text(hops.error().message));
  std::vector<Row> rows;
  std::vector<std::uint64_t> path;
  for (const auto& [peer, rtt, answered] : *hops) {
    rows.push_back(
        {peer.name, view::ring_id_text(peer.ring_id), answered ? view::milliseconds_text(rtt) : "no answer"});
    if (answered) path.push_back(peer.ring_id);
  }
  std::vector<chord::Member> supers = members;
  std::erase_if(supers, [](const chord::Member& each) { return each.role != Role::Super; });
  const std::string end = hops->empty() ? "" : hops->back().peer.name;
  return fmt::format(R"(<div id="trace"><p>It ends at {}.</p>{}{}</div>)", html_text(end),
                     table({"Super peer", "Ring ID", "Round trip"}, rows, ""),
                     view::draw_ring(view::Topology::of_members(supers), end, path));
}

std::string json(const Snapshot& snapshot) {
  using view::Json;
  const auto list = [](const auto& items, const auto& convert) {
    Json array = Json::array();
    for (const auto& item : items) array.push_back(convert(item));
    return array;
  };
  const auto plain = [](const auto& item) { return view::json_of(item); };
  const auto rate = [](const History::Rate& each) {
    return Json{{"sent", each.sent}, {"received", each.received}};
  };
  const auto event = [](const History::Happening& each) {
    Json object = view::json_of(each.peer);
    object["event"] = word_for(each.kind);
    object["time"] = fmt::format("{:%FT%TZ}", fmt::gmtime(each.time));
    return object;
  };
  return Json{{"status", view::json_of(snapshot.status)},
              {"links", list(snapshot.links, plain)},
              {"members", list(snapshot.members, plain)},
              {"store", snapshot.store.empty() ? Json() : view::StoreSummary(snapshot.store).json()},
              {"queues", list(snapshot.queues, plain)},
              {"traffic", list(snapshot.recent.traffic, rate)},
              {"events", list(snapshot.recent.events, event)}}
      .dump(-1, ' ', true);
}

}  // namespace chordd::dashboard
