#include "daemon/metrics.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "view/words.hpp"

namespace chordd {
namespace {

std::string metric_heading(std::string_view name, std::string_view type, std::string_view help) {
  return fmt::format("# HELP chordd_{0} {2}\n# TYPE chordd_{0} {1}\n", name, type, help);
}

template <class Number>
std::string gauge(std::string_view name, Number value, std::string_view help, std::string_view labels = {}) {
  return metric_heading(name, "gauge", help) + fmt::format("chordd_{}{} {}\n", name, labels, +value);
}

/// A queue's name has no line break.
std::string queue_label(std::string_view name) {
  std::string label = "queue=\"";
  for (const char letter : name) {
    if (letter == '"' || letter == '\\') label += '\\';
    label += letter;
  }
  return label + '"';
}

std::string queue_metrics(const std::map<std::string, chord::QueueStat>& queues) {
  std::string jobs =
      metric_heading("queue_jobs", "gauge", "The jobs of each queue that it owns, by their state.");
  std::string workers = metric_heading("queue_workers", "gauge", "The workers at each queue that it owns.");
  std::string slots = metric_heading("queue_slots", "gauge", "How many jobs those workers run at once.");
  for (const auto& [name, stat] : queues) {
    const std::string label = queue_label(name);
    for (const auto& [state, count] :
         {std::pair("ready", stat.ready), {"leased", stat.leased}, {"delayed", stat.delayed}})
      jobs += fmt::format("chordd_queue_jobs{{{},state=\"{}\"}} {}\n", label, state, count);
    workers += fmt::format("chordd_queue_workers{{{}}} {}\n", label, stat.workers);
    slots += fmt::format("chordd_queue_slots{{{}}} {}\n", label, stat.slots);
  }
  return jobs + workers + slots;
}

}  // namespace

std::string metrics_of(const chord::Status& status, const std::vector<chord::LinkInfo>& links,
                       const std::map<std::string, chord::QueueStat>& own_queues) {
  const chord::StoreHealth& store = status.store_health;
  std::string out =
      gauge("build_info", 1, "Its version.", fmt::format(R"({{version="{}"}})", status.version)) +
      gauge("connected", status.connected, "Whether it is in the ring, or attached to a super peer.") +
      gauge("ready", status.ready, "Whether it has joined, has its role, and its name resolves.") +
      gauge("problem", status.problem.has_value(), "Whether something keeps it from its job.") +
      gauge("is_super_peer", status.role == chord::Role::Super, "Whether it is a super peer.") +
      gauge("reachable", status.reachable.value_or(false),
            "Whether others are known to be able to dial it.") +
      gauge("edge_peers", status.edge_peers, "Edge peers attached to it.") +
      gauge("super_peers", status.super_peers, "Super peers that it knows of.") +
      gauge("coordinate_error_ratio", status.coordinate.error,
            "The relative error of its estimates of delay.") +
      gauge("store_used_bytes", status.store_used, "What it holds of the store and the queues.") +
      gauge("store_quota_bytes", status.store_quota, "The setting store.quota.") +
      gauge("store_ranges", store.ranges, "The ranges of the store that it owns.") +
      gauge("store_ranges_few_copies", store.few_copies,
            "Those that have their majority, but fewer than three copies.") +
      gauge("store_ranges_provisional", store.provisional,
            "Those that lack their majority, and give marked answers.") +
      gauge("store_ranges_unreadable", store.unreadable,
            "Those that lack their majority, and refuse reads.") +
      gauge("store_ranges_first_release", store.first_release,
            "Those that are kept by the rules of release 0.1.") +
      gauge("store_awaited_hosts", store.awaited.size(), "The holders of its ranges that do not answer.");
  const auto slowest = std::ranges::max_element(links, {}, &chord::LinkInfo::rtt);
  out += gauge("slowest_link_rtt_seconds", links.empty() ? 0 : view::milliseconds(slowest->rtt) / 1000,
               "The round-trip time of its slowest link.");
  out += metric_heading("links", "gauge", "Open links, by what the other end is to this peer.");
  for (int number = 0; number <= static_cast<int>(chord::LinkKind::Direct); ++number) {
    const auto kind = static_cast<chord::LinkKind>(number);
    out += fmt::format("chordd_links{{kind=\"{}\"}} {}\n", view::word_for(kind),
                       std::ranges::count(links, kind, &chord::LinkInfo::kind));
  }
  for (const auto& [counter, value] : status.counters) {
    const std::string name =
        (counter.starts_with("bytes_") ? counter.substr(6) + "_bytes" : counter) + "_total";
    out += metric_heading(name, "counter", fmt::format("The counter {} of chordctl status.", counter));
    out += fmt::format("chordd_{} {}\n", name, value);
  }
  return out + queue_metrics(own_queues);
}

}  // namespace chordd
