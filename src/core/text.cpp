#include "core/text.hpp"

#include <algorithm>
#include <array>
#include <boost/locale/encoding_utf.hpp>
#include <charconv>
#include <cmath>
#include <numeric>
#include <span>

#include "chord/printable.hpp"
#include "core/limits.hpp"
#include "core/unicode.hpp"

namespace chordd {
namespace {

struct Unit {
  std::string_view name;
  std::uint64_t factor;
};

// Largest first, so that formatting takes the first that divides.
constexpr std::array duration_units{
    Unit{"d", 86'400'000'000}, Unit{"h", 3'600'000'000}, Unit{"m", 60'000'000}, Unit{"min", 60'000'000},
    Unit{"s", 1'000'000},      Unit{"ms", 1'000},        Unit{"us", 1}};
constexpr std::array size_units{Unit{"GiB", 1024 * limits::mib}, Unit{"MiB", limits::mib},
                                Unit{"KiB", limits::kib}, Unit{"B", 1}, Unit{"", 1}};

std::optional<std::uint64_t> parse_quantity(std::string_view text, std::span<const Unit> units) {
  text = trim(text);
  const std::size_t digits = std::min(text.find_first_not_of("0123456789."), text.size());
  const auto number = parse_real(text.substr(0, digits));
  if (!number) return std::nullopt;
  if (*number == 0 && digits == text.size()) return 0;
  const std::string name = lower_ascii(trim(text.substr(digits)));
  for (const Unit& unit : units) {
    const double value = *number * static_cast<double>(unit.factor);
    if (lower_ascii(unit.name) == name && value < 1e17)
      return static_cast<std::uint64_t>(std::llround(value));
  }
  return std::nullopt;
}

std::string format_quantity(std::uint64_t value, std::span<const Unit> units) {
  const auto unit = std::ranges::find_if(units, [&](const Unit& each) { return value % each.factor == 0; });
  return fmt::format("{}{}", value / unit->factor, unit->name);
}

std::size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<std::size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    std::size_t diagonal = row[0]++;
    for (std::size_t i = 0; i < to.size(); ++i) {
      const std::size_t replaced = diagonal + (letter == to[i] ? 0 : 1);
      diagonal = std::exchange(row[i + 1], std::min({row[i] + 1, row[i + 1] + 1, replaced}));
    }
  }
  return row.back();
}

Result<std::string> from_utf16(std::string_view bytes, bool big_endian) {
  if (bytes.size() % 2 != 0) return invalid("it is UTF-16 but ends in half a character");
  std::u16string units;
  for (std::size_t i = 0; i < bytes.size(); i += 2) {
    const auto high = static_cast<unsigned char>(bytes[big_endian ? i : i + 1]);
    const auto low = static_cast<unsigned char>(bytes[big_endian ? i + 1 : i]);
    units.push_back(static_cast<char16_t>(high * 256 + low));
  }
  try {
    return boost::locale::conv::utf_to_utf<char>(units, boost::locale::conv::stop);
  } catch (const boost::locale::conv::conversion_error&) {
    return invalid("it starts as UTF-16 but is not");
  }
}

}  // namespace

std::string_view trim(std::string_view text) {
  constexpr std::string_view blanks = " \t\r\n";
  text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
  return text.substr(0, text.find_last_not_of(blanks) + 1);
}

std::string lower_ascii(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

std::vector<std::string_view> split(std::string_view text, std::string_view separators) {
  std::vector<std::string_view> parts;
  for (std::size_t end = 0; (end = text.find_first_of(separators)) != std::string_view::npos;) {
    parts.push_back(text.substr(0, end));
    text.remove_prefix(end + 1);
  }
  parts.push_back(text);
  return parts;
}

std::string to_hex(std::string_view bytes) {
  std::string hex;
  for (const char byte : bytes) hex += fmt::format("{:02x}", static_cast<unsigned char>(byte));
  return hex;
}

bool is_hex(std::string_view text) {
  return text.find_first_not_of("0123456789abcdefABCDEF") == std::string_view::npos;
}

std::optional<std::uint64_t> parse_unsigned(std::string_view text, int base) {
  std::uint64_t value = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value, base);
  return error == std::errc() && end == text.end() ? std::optional(value) : std::nullopt;
}

std::optional<double> parse_real(std::string_view text) {
  double value = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  const bool whole = error == std::errc() && end == text.end();
  return whole && std::isfinite(value) ? std::optional(value) : std::nullopt;
}

std::string escape(std::string_view text) {
  std::string escaped;
  while (!text.empty()) {
    const std::string_view before = text;
    const auto point = take_code_point(text);
    const std::string_view bytes = before.substr(0, before.size() - text.size());
    if (point && !is_control(*point)) {
      escaped += bytes;
    } else {
      for (const char byte : bytes) escaped += "\\x" + to_hex({&byte, 1});
    }
  }
  return escaped;
}

std::string quote(std::string_view text) {
  constexpr std::size_t longest = 200;
  return "'" + escape(text.substr(0, longest)) + (text.size() > longest ? "...'" : "'");
}

Result<Duration> parse_duration(std::string_view text) {
  if (const auto value = parse_quantity(text, duration_units)) return Duration(*value);
  return invalid("{} is not a duration; write one number with a unit, like 500ms, 90s, 5m or 1h",
                 quote(text));
}

std::string format_duration(Duration duration) {
  if (duration <= Duration::zero()) return "0s";
  return format_quantity(static_cast<std::uint64_t>(duration.count()), duration_units);
}

Result<std::uint64_t> parse_size(std::string_view text) {
  if (const auto value = parse_quantity(text, size_units)) return *value;
  return invalid("{} is not a size; write it like 4096, 64KiB or 1MiB", quote(text));
}

std::string format_size(std::uint64_t bytes) {
  return bytes == 0 ? "0B" : format_quantity(bytes, size_units);
}

std::string_view nearest(std::string_view word, const std::vector<std::string_view>& candidates) {
  const std::string lower = lower_ascii(word.substr(0, 100));
  // A key is as often put in the wrong table as it is misspelt.
  return *std::ranges::min_element(candidates, {}, [&](std::string_view candidate) {
    const std::size_t without_table = edit_distance(split(lower, ".").back(), split(candidate, ".").back());
    return std::min(edit_distance(lower, candidate), without_table + 1);
  });
}

Result<std::string> decode_text_file(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe") || bytes.starts_with("\xfe\xff")) {
    const auto text = from_utf16(bytes.substr(2), bytes[0] == '\xfe');
    return text ? decode_text_file(*text) : text;
  }
  if (bytes.starts_with("\xef\xbb\xbf")) bytes.remove_prefix(3);
  if (bytes.find('\0') != std::string_view::npos) return invalid("it is not text; save it as UTF-8");
  std::string text;
  text.reserve(bytes.size());
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    if (bytes.substr(i, 2) != "\r\n") text.push_back(bytes[i] == '\r' ? '\n' : bytes[i]);
  }
  return text;
}

}  // namespace chordd

std::string chord::printable(std::string_view text) {
  return chordd::escape(text);
}
