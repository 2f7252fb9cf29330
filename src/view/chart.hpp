#pragma once

#include <string>
#include <vector>

namespace chordd::view {

struct Chart {
  struct Point {
    double x = 0;
    double y = 0;
  };

  std::string title;
  std::string x_label;
  /// In order of x.
  std::vector<Point> points;
  /// Bars this wide, each centred on its x; zero draws a line.
  double bar_width = 0;
};

/// Counts values into bars. Small whole numbers get a bar each.
Chart histogram(std::string title, std::string x_label, const std::vector<double>& values);

/// An HTML figure with an SVG in it. It takes its colours from the page, by the classes grid, line and bar.
std::string draw_chart(const Chart& chart);

}  // namespace chordd::view
