#pragma once

#include <cstdint>
#include <deque>
#include <vector>

#include "core/lru_map.hpp"
#include "core/record_backend.hpp"

namespace chordd {

/// What the latest Takes were given, so that one that is repeated gets the same jobs and no others. A job
/// that is forgotten here comes back when its lease ends.
class TakeDedupCache {
 public:
  struct Lease {
    std::uint64_t take = 0;
    Version job;
    std::uint32_t tries = 0;
  };

  static constexpr std::size_t max_takes = 16'384;
  static constexpr std::size_t max_leases = 65'536;

  /// False if it has come before.
  bool begin(std::uint64_t take) {
    const bool seen_before = std::exchange(takes_.obtain(take), true);
    return !seen_before;
  }
  void forget(std::uint64_t take) { takes_.erase(take); }
  void add(const Lease& lease);
  std::vector<Lease> leases_of(std::uint64_t take) const;

 private:
  LruMap<std::uint64_t, bool> takes_{max_takes};
  std::deque<Lease> leases_;
};

}  // namespace chordd
