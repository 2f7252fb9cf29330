#include "overlay/range_split.hpp"

#include <algorithm>
#include <limits>

namespace chordd {

std::vector<RangeShare> split_range(RingId self, std::span<const RingId> peers, RingRange range) {
  // Measured from self, only a range that contains self wraps round, and is then cut in two.
  constexpr std::uint64_t end = std::numeric_limits<std::uint64_t>::max();
  const std::uint64_t first = distance(self, range.first);
  const std::uint64_t last = distance(self, range.last);
  std::vector<RangeShare> shares;
  const auto share_out = [&](std::uint64_t low, std::uint64_t high) {
    for (std::size_t i = 0; i < peers.size(); ++i) {
      const std::uint64_t from = std::max(low, distance(self, peers[i]));
      const std::uint64_t to = std::min(high, i + 1 < peers.size() ? distance(self, peers[i + 1]) - 1 : end);
      if (from <= to) shares.push_back({i, {self + from, self + to}});
    }
  };
  if (first <= last) {
    share_out(first, last);
  } else if (first == last + 1) {
    share_out(0, end);
  } else {
    share_out(0, last);
    share_out(first, end);
  }
  return shares;
}

}  // namespace chordd
