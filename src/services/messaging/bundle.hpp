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

inline void append_to_bundle(std::string& bundle, std::string_view message) {
  std::array<std::uint8_t, 6> prefix{bundle_tag};
  const std::uint8_t* end = google::protobuf::io::CodedOutputStream::WriteVarint32ToArray(
      static_cast<std::uint32_t>(message.size()), &prefix[1]);
  bundle.append(reinterpret_cast<const char*>(prefix.data()), static_cast<std::size_t>(end - prefix.data()));
  bundle.append(message);
}

/// False if the bundle is malformed; the messages before the flaw have then been visited.
template <class Visit>
bool for_each_in_bundle(std::string_view bundle, const Visit& visit) {
  google::protobuf::io::CodedInputStream in(reinterpret_cast<const std::uint8_t*>(bundle.data()),
                                            static_cast<int>(bundle.size()));
  while (static_cast<std::size_t>(in.CurrentPosition()) < bundle.size()) {
    int size = 0;
    if (!in.ExpectTag(bundle_tag) || !in.ReadVarintSizeAsInt(&size)) return false;
    const auto start = static_cast<std::size_t>(in.CurrentPosition());
    if (!in.Skip(size)) return false;
    visit(bundle.substr(start, static_cast<std::size_t>(size)));
  }
  return true;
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
