#pragma once

#include <boost/locale/utf.hpp>
#include <optional>
#include <string_view>

namespace chordd {

/// Removes the first character from UTF-8 text that is not empty. Of a malformed one it removes one byte.
inline std::optional<char32_t> take_code_point(std::string_view& text) {
  namespace utf = boost::locale::utf;
  const auto* position = text.begin();
  const utf::code_point point = utf::utf_traits<char>::decode(position, text.end());
  const bool valid = point != utf::illegal && point != utf::incomplete;
  text.remove_prefix(valid ? static_cast<std::size_t>(position - text.begin()) : 1);
  return valid ? std::optional<char32_t>(point) : std::nullopt;
}

/// C0 and C1 controls, and the marks that change the direction of the text round them.
constexpr bool is_control(char32_t point) {
  return point < 0x20 || (point >= 0x7f && point <= 0x9f) || (point >= 0x202a && point <= 0x202e) ||
         (point >= 0x2066 && point <= 0x2069) || point == 0x200e || point == 0x200f || point == 0x61c;
}

constexpr bool is_blank(char32_t point) {
  return point == ' ' || point == 0xa0 || point == 0x1680 || (point >= 0x2000 && point <= 0x200b) ||
         point == 0x2028 || point == 0x2029 || point == 0x202f || point == 0x205f || point == 0x3000 ||
         point == 0xfeff;
}

}  // namespace chordd
