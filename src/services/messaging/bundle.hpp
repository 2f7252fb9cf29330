#pragma once

#include <google/protobuf/io/coded_stream.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "core/destination.hpp"
#include "core/limits.hpp"

// The protobuf message Bundle, written and read in place: its generated class would allocate for each
// message.
namespace chordd {

/// Field 1, length-delimited.
inline constexpr std::uint8_t bundle_tag = 0x0a;

/// The caller appends the message.
inline void begin_in_bundle(std::string& bundle, std::size_t size) {
  std::array<std::uint8_t, 6> prefix{bundle_tag};
  const std::uint8_t* end = google::protobuf::io::CodedOutputStream::WriteVarint32ToArray(
      static_cast<std::uint32_t>(size), &prefix[1]);
  bundle.append(reinterpret_cast<const char*>(prefix.data()), static_cast<std::size_t>(end - prefix.data()));
}

inline void append_to_bundle(std::string& bundle, std::string_view message) {
  begin_in_bundle(bundle, message.size());
  bundle.append(message);
}

/// False if the bundle is malformed; the messages before the flaw have then been visited.
template <class Visit>
bool for_each_in_bundle(std::string_view bundle, const Visit& visit) {
  constexpr unsigned most_size_bits = 35;
  while (!bundle.empty()) {
    if (bundle.front() != bundle_tag) return false;
    std::size_t start = 1;
    std::uint64_t size = 0;
    bool more = true;
    for (unsigned shift = 0; more; shift += 7) {
      if (start == bundle.size() || shift == most_size_bits) return false;
      const auto byte = static_cast<std::uint8_t>(bundle[start++]);
      size |= std::uint64_t{byte & 0x7fU} << shift;
      more = byte >= 0x80U;
    }
    if (size > bundle.size() - start) return false;
    visit(bundle.substr(start, size));
    bundle.remove_prefix(start + size);
  }
  return true;
}

/// For a Bundle whose messages go in twos, such as a topic and the Bundle that is published to it.
template <class Visit>
bool for_each_pair_in_bundle(std::string_view bundle, const Visit& visit) {
  std::string_view first;
  bool has_first = false;
  const bool sound = for_each_in_bundle(bundle, [&](std::string_view part) {
    if (has_first) visit(first, part);
    first = part;
    has_first = !has_first;
  });
  return sound && !has_first;
}

/// The size of its largest message; empty if the bundle is malformed.
inline std::optional<std::size_t> largest_in_bundle(std::string_view bundle) {
  std::size_t largest = 0;
  const auto measure = [&](std::string_view message) { largest = std::max(largest, message.size()); };
  return for_each_in_bundle(bundle, measure) ? std::optional(largest) : std::nullopt;
}

/// For a bundle from a program.
inline Result<void> check_bundle(std::string_view bundle, std::size_t limit,
                                 std::string_view what = "message") {
  const auto largest = largest_in_bundle(bundle);
  if (!largest || bundle.empty()) return invalid("the payload is not a Bundle");
  return *largest > limit || bundle.size() > limit + limits::bundle ? too_large(limit, what) : Result<void>();
}

}  // namespace chordd
