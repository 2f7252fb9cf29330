#include "view/chart.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>
#include <map>

#include "view/html.hpp"

namespace chordd::view {
namespace {

constexpr double left = 52;
constexpr double right = 424;
constexpr double top = 10;
constexpr double bottom = 190;

/// The least of 1, 2 or 5 times a power of ten that cuts the span into no more than so many parts.
double round_step(double span, double parts) {
  const double power = std::pow(10, std::floor(std::log10(span / parts)));
  for (const double factor : {1, 2, 5}) {
    if (span / (factor * power) <= parts) return factor * power;
  }
  return 10 * power;
}

struct Axis {
  Axis(double least, double most, double first_pixel, double last_pixel)
      : low(least),
        high(most > least ? most : least + 1),
        step(round_step(high - low, 6)),
        from(first_pixel),
        to(last_pixel) {}

  double pixel(double value) const { return from + (to - from) * (value - low) / (high - low); }

  std::vector<double> ticks() const {
    std::vector<double> values;
    for (auto tick = std::llround(std::ceil(low / step));
         static_cast<double>(tick) * step <= high + step / 1000; ++tick) {
      values.push_back(static_cast<double>(tick) * step);
    }
    return values;
  }

  double low, high, step, from, to;
};

std::string draw_points(const Chart& chart, const Axis& x, const Axis& y) {
  std::string out;
  for (const auto& [value, height] : chart.points) {
    if (chart.bar_width == 0) {
      out += fmt::format("{:.1f},{:.1f} ", x.pixel(value), y.pixel(height));
      continue;
    }
    const double edge = x.pixel(value - 0.45 * chart.bar_width);
    out += fmt::format(R"(<rect class="bar" x="{:.1f}" y="{:.1f}" width="{:.1f}" height="{:.1f}">)"
                       "<title>{:g}: {:g}</title></rect>",
                       edge, y.pixel(height), x.pixel(value + 0.45 * chart.bar_width) - edge,
                       bottom - y.pixel(height), value, height);
  }
  return chart.bar_width == 0 ? fmt::format(R"(<polyline class="line" points="{}"/>)", out) : out;
}

}  // namespace

Chart histogram(std::string title, std::string x_label, const std::vector<double>& values) {
  Chart chart{std::move(title), std::move(x_label), {}, 1};
  if (values.empty()) return chart;
  chart.bar_width = std::max(1.0, round_step(std::max(1.0, std::ranges::max(values)), 50));
  std::map<double, double> counts;
  for (const double value : values) ++counts[std::floor(value / chart.bar_width)];
  const double centre = chart.bar_width == 1 ? 0 : 0.5;
  for (const auto& [bin, count] : counts) chart.points.push_back({(bin + centre) * chart.bar_width, count});
  return chart;
}

std::string draw_chart(const Chart& chart) {
  std::string out = fmt::format("<figure><figcaption>{}</figcaption>", html_text(chart.title));
  if (chart.points.empty()) return out + "<p>Not measured in this scenario.</p></figure>";
  const double highest = std::ranges::max(chart.points, {}, &Chart::Point::y).y;
  const double first = chart.bar_width == 0 ? chart.points.front().x
                                            : std::min(0.0, chart.points.front().x - chart.bar_width / 2);
  const Axis x(first, chart.points.back().x + chart.bar_width / 2, left, right);
  const double step = round_step(highest > 0 ? highest : 1, 5);
  const Axis y(0, std::ceil(highest / step) * step, bottom, top);

  out += fmt::format(R"(<svg viewBox="0 0 440 228" role="img" aria-label="{}">)", html_text(chart.title));
  for (const double tick : y.ticks()) {
    out += fmt::format(
        R"(<path class="grid" d="M{0} {1:.1f}H{2}"/><text x="{3}" y="{4:.1f}" text-anchor="end">{5:g}</text>)",
        left, y.pixel(tick), right, left - 6, y.pixel(tick) + 4, tick);
  }
  for (const double tick : x.ticks()) {
    out += fmt::format(R"(<text x="{:.1f}" y="{}" text-anchor="middle">{:g}</text>)", x.pixel(tick),
                       bottom + 16, tick);
  }
  return out + fmt::format(R"({}<text x="{}" y="{}" text-anchor="middle">{}</text></svg></figure>)",
                           draw_points(chart, x, y), (left + right) / 2, bottom + 33,
                           html_text(chart.x_label));
}

}  // namespace chordd::view
