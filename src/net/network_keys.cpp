#include "net/network_keys.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "net/key_pair.hpp"

namespace chordd {
namespace {
constexpr std::size_t generated_bytes = 32;
constexpr std::size_t shortest_key = 32;
constexpr std::size_t most_keys = 16;
}  // namespace

Result<std::string> generate_network_key() {
  const auto bytes = secure_random(generated_bytes);
  return bytes ? to_hex(*bytes) : bytes;
}

Result<NetworkKeys> parse_network_keys(std::string_view text, std::string_view file) {
  NetworkKeys keys;
  int number = 0;
  for (const std::string_view line : split(text, "\n")) {
    ++number;
    const std::string_view key = trim(line.substr(0, line.find('#')));
    if (key.empty()) continue;
    const bool plain = std::ranges::all_of(key, [](char letter) { return letter > ' ' && letter <= '~'; });
    if (!plain || key.size() < shortest_key) {
      return invalid(
          "{}:{}: not a network key, which is one word of at least {} ASCII characters; make one with "
          "'chordctl keygen'",
          file, number, shortest_key);
    }
    keys.push_back(is_hex(key) ? lower_ascii(key) : std::string(key));
  }
  if (keys.empty()) return invalid("{} holds no network key; make one with 'chordctl keygen'", file);
  if (keys.size() > most_keys) return invalid("{} holds more than {} network keys", file, most_keys);
  return keys;
}

}  // namespace chordd
