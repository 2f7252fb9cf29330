#include "view/labels.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "view/html.hpp"

namespace chordd::view {
namespace {

constexpr std::size_t max_letters = 12;
// Of the largest type that a page uses.
constexpr double letter_width = 10.5;
constexpr double line_height = 19;

}  // namespace

void Labels::add(std::string_view name, Point at, int side) {
  std::string text;
  std::size_t letters = 0;
  for (const char byte : name) {
    const bool continues = (static_cast<unsigned char>(byte) & 0xc0U) == 0x80U;
    if (!continues && ++letters > max_letters) {
      text += "…";
      break;
    }
    text += byte;
  }
  const double width = letter_width * static_cast<double>(letters);
  const Box box{at.x + (side - 1) * width / 2, at.x + (side + 1) * width / 2, at.y};
  const auto covers = [&](const Box& other) {
    return box.left < other.right && other.left < box.right && std::abs(box.y - other.y) < line_height;
  };
  if (std::ranges::any_of(taken_, covers)) return;
  taken_.push_back(box);
  svg_ +=
      fmt::format(R"(<text class="name" x="{:.1f}" y="{:.1f}" text-anchor="{}">{}</text>)", at.x, at.y + 5,
                  side < 0   ? "end"
                  : side > 0 ? "start"
                             : "middle",
                  html_text(text));
}

}  // namespace chordd::view
