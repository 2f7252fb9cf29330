#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/result.hpp"
#include "core/time.hpp"

namespace chordd {

std::string_view trim(std::string_view text);
std::string lower_ascii(std::string_view text);
std::vector<std::string_view> split(std::string_view text, std::string_view separators);
std::string to_hex(std::string_view bytes);
bool is_hex(std::string_view text);
/// Digits only, in the given base.
std::optional<std::uint64_t> parse_unsigned(std::string_view text, int base = 10);
std::optional<double> parse_real(std::string_view text);

/// Writes control characters, and bytes that are not UTF-8, as \xNN.
std::string escape(std::string_view text);
/// Text in quotes for an error message: escaped, and cut short.
std::string quote(std::string_view text);

/// A number with a unit, such as 250ms, 1.5s, 10m or 2h.
Result<Duration> parse_duration(std::string_view text);
std::string format_duration(Duration duration);
/// Bytes, or a number of KiB, MiB or GiB.
Result<std::uint64_t> parse_size(std::string_view text);
std::string format_size(std::uint64_t bytes);

/// The candidate that takes the fewest edits to reach. There must be one.
std::string_view nearest(std::string_view word, const std::vector<std::string_view>& candidates);

/// A text file as editors save it (byte-order mark, UTF-16, CRLF), turned into UTF-8 with plain line feeds.
Result<std::string> decode_text_file(std::string_view bytes);

}  // namespace chordd
