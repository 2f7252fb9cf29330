#pragma once

#include <string>
#include <string_view>

namespace chordd::view {

/// Safe between tags and inside quoted attributes, in HTML and SVG.
inline std::string html_text(std::string_view text) {
  std::string out;
  for (const char letter : text) {
    const bool special = std::string_view("&<>\"'").find(letter) != std::string_view::npos;
    out += special ? "&#" + std::to_string(letter) + ";" : std::string(1, letter);
  }
  return out;
}

}  // namespace chordd::view
