#include "view/jobs.hpp"

#include "chord/printable.hpp"

namespace chordd::view {
namespace {

constexpr std::size_t error_output_shown = 400;

/// Line breaks become the separator, and all else is made printable.
std::string printable_lines(std::string_view text, std::string_view separator) {
  std::string out;
  for (std::size_t end = 0; (end = text.find('\n')) != std::string_view::npos; text.remove_prefix(end + 1))
    out.append(chord::printable(text.substr(0, end))).append(separator);
  return out + chord::printable(text);
}

}  // namespace

std::vector<QueueSummary> summarise(const std::map<std::string, chord::QueueStat>& queues) {
  constexpr std::string_view suffix = ".dead";
  std::map<std::string, QueueSummary> merged;
  for (const auto& [name, stat] : queues) {
    if (name.ends_with(suffix)) {
      merged[name.substr(0, name.size() - suffix.size())].dead = stat.ready + stat.leased + stat.delayed;
    } else {
      merged[name].stat = stat;
    }
  }
  std::vector<QueueSummary> summaries;
  summaries.reserve(merged.size());
  for (const auto& [name, summary] : merged) summaries.push_back({name, summary.stat, summary.dead});
  return summaries;
}

Row queue_heading() {
  return {"Queue", "Ready", "Leased", "Delayed", "Dead", "Workers", "Slots"};
}

Row row_of(const QueueSummary& queue) {
  const chord::QueueStat& stat = queue.stat;
  Row row{queue.name};
  for (const std::size_t each : {stat.ready, stat.leased, stat.delayed, queue.dead, std::size_t{stat.workers},
                                 std::size_t{stat.slots}})
    row.push_back(std::to_string(each));
  return row;
}

Json json_of(const QueueSummary& queue) {
  return {{"queue", queue.name},           {"ready", queue.stat.ready}, {"leased", queue.stat.leased},
          {"delayed", queue.stat.delayed}, {"dead", queue.dead},        {"workers", queue.stat.workers},
          {"slots", queue.stat.slots}};
}

std::string_view word_for(chord::JobState state) {
  return state == chord::JobState::Leased    ? "leased"
         : state == chord::JobState::Delayed ? "delayed"
                                             : "ready";
}

std::string describe(const chord::JobFailure& failure) {
  std::string text = failure.worker.empty() ? "" : "on " + chord::printable(failure.worker) + ", ";
  text += chord::printable(failure.reason);
  std::string_view tail = failure.error_output;
  tail = tail.substr(0, tail.find_last_not_of(" \r\n") + 1);
  if (tail.empty()) return text;
  const std::size_t cut = tail.size() - std::min(tail.size(), error_output_shown);
  return text + (cut > 0 ? ": ..." : ": ") + printable_lines(tail.substr(cut), " | ");
}

Json json_of(const chord::JobFailure& failure) {
  return {{"worker", or_null(chord::printable(failure.worker))},
          {"reason", chord::printable(failure.reason)},
          {"exit_status", failure.exit_status ? Json(*failure.exit_status) : Json()},
          {"error_output", printable_lines(failure.error_output, "\n")}};
}

}  // namespace chordd::view
