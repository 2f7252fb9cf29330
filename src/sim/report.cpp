#include "sim/report.hpp"

#include "core/text.hpp"
#include "sim/summary.hpp"
#include "view/chart.hpp"
#include "view/html.hpp"
#include "view/ring_drawing.hpp"

namespace chordd::sim {
namespace {

using view::Chart;

/// One point for each stretch between two samples in which there was something to measure.
template <class Measure>
Chart over_time(const Results& results, std::string title, Measure measure) {
  Chart chart{std::move(title), "simulated seconds"};
  for (std::size_t i = 1; i < results.samples.size(); ++i) {
    const std::optional<double> value = measure(results.samples[i - 1], results.samples[i]);
    if (value) chart.points.push_back({seconds(results.samples[i].time), *value});
  }
  // A single point would draw no line.
  if (chart.points.size() == 1) chart.points.push_back({chart.points[0].x + 1, chart.points[0].y});
  return chart;
}

template <class Measure>
std::vector<double> of_successes(const std::vector<Trial>& trials, Measure measure) {
  std::vector<double> values;
  for (const Trial& trial : trials) {
    if (trial.outcome == Trial::Outcome::Succeeded) values.push_back(measure(trial));
  }
  return values;
}

std::vector<Chart> charts_of(const Results& results) {
  const auto milliseconds = [](const Trial& trial) { return in_ms(trial.took); };
  const auto per_second = [](std::uint64_t Sample::* total) {
    return [total](const Sample& before, const Sample& now) {
      return static_cast<double>(now.*total - before.*total) / seconds(std::max(now.time - before.time, 1us));
    };
  };
  const auto failed_so_far = [&](const Sample&, const Sample& now) {
    const auto failed = static_cast<double>(Tally::of(results.lookups, Duration::min(), now.time).failed);
    return results.lookups.empty() ? std::nullopt : std::optional(failed);
  };
  const auto connectivity = [&](const Sample& before, const Sample& now) {
    const auto share = Tally::of(results.messages, before.time, now.time).success();
    return share ? std::optional(100 * *share) : std::nullopt;
  };
  const auto wrong_successors = [](const Sample&, const Sample& now) {
    return 100.0 * static_cast<double>(now.survey.wrong_successor_entries) /
           static_cast<double>(std::max<std::size_t>(now.survey.successor_entries, 1));
  };
  return {
      view::histogram("Lookups by hops", "hops",
                      of_successes(results.lookups, [](const Trial& it) { return it.hops; })),
      view::histogram("Lookups by delay", "ms until the answer", of_successes(results.lookups, milliseconds)),
      view::histogram("Messages by delay", "ms until arrival", of_successes(results.messages, milliseconds)),
      over_time(results, "Failed lookups so far", failed_so_far),
      over_time(results, "Connectivity, %", connectivity),
      over_time(results, "Wrong successor entries, %", wrong_successors),
      over_time(results, "Time-outs of peers, a second", per_second(&Sample::peers_timed_out)),
      over_time(results, "Time-outs of requests, a second", per_second(&Sample::requests_repeated)),
      over_time(results, "Running peers",
                [](const Sample&, const Sample& now) { return static_cast<double>(now.survey.peers); }),
      view::histogram("Super peers by load", "frames relayed", results.load),
      view::histogram("Super peers by keys", "keys owned", results.keys),
      view::histogram("Super peers by links", "open links", results.links)};
}

std::string safe(std::string_view text) {
  return view::html_text(escape(text));
}

}  // namespace

std::string to_report(const Results& results, std::string_view title, std::string_view description,
                      std::string_view command) {
  std::string page = fmt::format(
      "<!DOCTYPE html>\n<html lang=\"en\"><meta charset=\"utf-8\">"
      R"(<meta name="viewport" content="width=device-width, initial-scale=1">)"
      R"(<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">)"
      "\n<title>{0}</title><style>{1}</style>\n<h1>{0}</h1><p>{2}</p><p><code>{3}</code></"
      "p>\n<section><table>\n",
      safe(title), view::page_style, safe(description), safe(command));
  for (const view::Row& row : summary_rows(results)) {
    page += fmt::format("<tr><th>{}</th><td>{}</td></tr>\n", safe(row[0]), safe(row[1]));
  }
  page += fmt::format(
      "</table><figure><figcaption>The ring at the end: super peers in blue, edge peers in "
      "orange</figcaption>"
      "{}</figure></section>\n<section>\n",
      view::draw_ring(results.topology));
  for (const Chart& chart : charts_of(results)) page += view::draw_chart(chart) + "\n";
  return page + "</section></html>\n";
}

}  // namespace chordd::sim
