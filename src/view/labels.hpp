#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace chordd::view {

struct Point {
  double x = 0;
  double y = 0;
};

/// The names in a drawing. A long one is cut short, and one that would cover an earlier one is left out.
class Labels {
 public:
  /// `side` is -1 to end at the point, 0 to be centred on it and 1 to begin at it.
  void add(std::string_view name, Point at, int side);
  const std::string& svg() const { return svg_; }

 private:
  struct Box {
    double left = 0;
    double right = 0;
    double y = 0;
  };

  std::vector<Box> taken_;
  std::string svg_;
};

}  // namespace chordd::view
