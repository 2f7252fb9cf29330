#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace chordd {

std::string sha256(std::string_view bytes);
/// By any algorithm that OpenSSL knows under this name.
std::optional<std::string> digest(const std::string& algorithm, std::string_view bytes);
/// The first eight bytes as a big-endian number.
std::uint64_t leading_bits(std::string_view bytes);

}  // namespace chordd
