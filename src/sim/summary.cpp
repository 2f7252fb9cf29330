#include "sim/summary.hpp"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "core/text.hpp"

namespace chordd::sim {
namespace {

using Json = nlohmann::ordered_json;

template <class T>
Json or_null(const std::optional<T>& value) {
  return value ? Json(*value) : Json();
}

/// A count of something that the scenario may not have measured.
Json count_if_any(const Tally& tally, std::size_t count) {
  return tally.count > 0 ? Json(count) : Json();
}

std::string spread_of(const std::vector<double>& values) {
  const auto [least, most] = std::ranges::minmax(values);
  return fmt::format("mean {:.1f}, from {} to {}", mean(values), least, most);
}

std::string describe(const Stretch& stretch) {
  return fmt::format("{:.2f} times the direct delay; of pairs, median {:.2f}, 99th percentile {:.2f}",
                     stretch.of_means, stretch.median, stretch.p99);
}

std::optional<double> part_of(const std::optional<Stretch>& stretch, double Stretch::* part) {
  return stretch ? std::optional((*stretch).*part) : std::nullopt;
}

}  // namespace

std::vector<view::Row> summary_rows(const Results& results) {
  const Survey& last = results.samples.back().survey;
  std::vector<view::Row> rows{
      {"result", results.passed() ? "converged; no invariant broken" : "FAILED"},
      {"peers", fmt::format("{}, of which {} super peers", last.peers, last.super_peers)},
      {"simulated", fmt::format("{:.0f} s with seed {}; digest {:016x}", seconds(results.simulated),
                                results.seed, results.digest)}};
  if (!results.flaw.empty()) rows.push_back({"not converged", escape(results.flaw)});
  for (const std::string& violation : results.violations) rows.push_back({"broken", violation});
  for (const PhaseResult& phase : results.phases) {
    if (phase.settled != true) continue;
    rows.push_back(
        {"phase " + escape(phase.name), fmt::format("converged after {:.1f} s", seconds(phase.took))});
  }
  if (const Tally tally = Tally::of(results.lookups); tally.count > 0) {
    rows.push_back(
        {"lookups", fmt::format("{}, of which {} failed; mean {:.2f} hops, {:.0f} ms", tally.count,
                                tally.failed, tally.mean_hops().value_or(0), tally.mean_ms().value_or(0))});
  }
  if (const Tally tally = Tally::of(results.messages); tally.count > 0) {
    rows.push_back(
        {"messages", fmt::format("{}, of which {:.2f}% arrived, in the worst minute {:.2f}%; mean {:.0f} ms",
                                 tally.count, 100 * *tally.success(), 100 * *results.connectivity_min(),
                                 tally.mean_ms().value_or(0))});
  }
  if (const Tally tally = Tally::of(results.broadcasts); tally.count > 0) {
    rows.push_back({"broadcasts", fmt::format("{}, of which {} missed a peer", tally.count, tally.failed)});
  }
  for (const auto& [name, tally] : results.services) {
    if (tally.count == 0) continue;
    std::string text = fmt::format("{}, of which {} failed", tally.count, tally.failed);
    if (const auto marked = results.provisional.find(name); marked != results.provisional.end())
      text += fmt::format(" and {} were provisional", marked->second);
    rows.push_back({name, text});
  }
  if (const std::vector<double>& times = results.restorations; !times.empty()) {
    rows.push_back({"three copies again", fmt::format("after {:.1f} s in the median, and {:.1f} s at most",
                                                      times[times.size() / 2], times.back())});
  }
  if (results.lost_with_disks > 0)
    rows.push_back(
        {"lost", fmt::format("{} values and jobs, with every disk that had them", *results.lost_with_disks)});
  if (results.stretch) rows.push_back({"stretch", describe(*results.stretch)});
  if (results.first_stretch) rows.push_back({"first message", describe(*results.first_stretch)});
  if (results.round_trips_of_put)
    rows.push_back({"a put", fmt::format("{:.2f} round trips", *results.round_trips_of_put)});
  if (results.coordinate_error)
    rows.push_back({"coordinate error", fmt::format("median {:.1f}%", 100 * *results.coordinate_error)});
  if (const auto upkeep = results.upkeep_bytes_per_peer_second) {
    rows.push_back({"upkeep", fmt::format("{:.0f} B/s a peer, lookups included", *upkeep)});
  }
  if (!results.keys.empty()) {
    rows.push_back({"links a super peer", spread_of(results.links)});
    rows.push_back({"keys a super peer", spread_of(results.keys)});
  }
  return rows;
}

std::string to_json(const Results& results) {
  const Tally lookups = Tally::of(results.lookups);
  const Tally messages = Tally::of(results.messages);
  const Tally broadcasts = Tally::of(results.broadcasts);
  Json phases = Json::array();
  for (const PhaseResult& phase : results.phases) {
    phases.push_back({{"name", phase.name},
                      {"seconds", seconds(phase.took)},
                      {"reorganised", phase.reorganised},
                      {"upkeep_bytes_per_peer_second", or_null(phase.upkeep_bytes_per_peer_second)},
                      {"settled", or_null(phase.settled)}});
  }
  Json object{
      {"seed", results.seed},
      {"digest", fmt::format("{:016x}", results.digest)},
      {"converged", results.flaw.empty()},
      {"flaw", results.flaw.empty() ? Json() : Json(results.flaw)},
      {"violations", results.violations},
      {"peers", results.samples.back().survey.peers},
      {"super_peers", results.samples.back().survey.super_peers},
      {"lookups", count_if_any(lookups, lookups.count)},
      {"lookups_failed", count_if_any(lookups, lookups.failed)},
      {"mean_hops", or_null(lookups.mean_hops())},
      {"mean_lookup_ms", or_null(lookups.mean_ms())},
      {"messages", count_if_any(messages, messages.count)},
      {"connectivity_mean", or_null(messages.success())},
      {"connectivity_min", or_null(results.connectivity_min())},
      {"broadcasts", count_if_any(broadcasts, broadcasts.count)},
      {"broadcasts_incomplete", count_if_any(broadcasts, broadcasts.failed)},
      {"stretch", or_null(part_of(results.stretch, &Stretch::of_means))},
      {"stretch_median", or_null(part_of(results.stretch, &Stretch::median))},
      {"stretch_p99", or_null(part_of(results.stretch, &Stretch::p99))},
      {"first_message_stretch", or_null(part_of(results.first_stretch, &Stretch::of_means))},
      {"first_message_stretch_median", or_null(part_of(results.first_stretch, &Stretch::median))},
      {"first_message_stretch_p99", or_null(part_of(results.first_stretch, &Stretch::p99))},
      {"put_round_trips", or_null(results.round_trips_of_put)},
      {"coordinate_error_median", or_null(results.coordinate_error)},
      {"upkeep_bytes_per_peer_second", or_null(results.upkeep_bytes_per_peer_second)},
      {"mean_links", mean(results.links)},
      {"mean_edge_links", mean(results.edge_links)},
      {"most_keys",
       results.keys.empty() ? Json() : Json(static_cast<std::uint64_t>(std::ranges::max(results.keys)))},
      {"simulated_seconds", seconds(results.simulated)},
      {"phases", phases}};
  for (const auto& [name, tally] : results.services) {
    object[name] = count_if_any(tally, tally.count);
    object[name + "_failed"] = count_if_any(tally, tally.failed);
    if (const auto marked = results.provisional.find(name); marked != results.provisional.end())
      object[name + "_provisional"] = count_if_any(tally, marked->second);
  }
  object["restore_seconds"] = results.restorations;
  object["lost_with_disks"] = or_null(results.lost_with_disks);
  return object.dump(-1, ' ', true, Json::error_handler_t::replace) + "\n";
}

}  // namespace chordd::sim
