#pragma once

#include <boost/unordered/unordered_flat_set.hpp>
#include <cstddef>
#include <cstdint>
#include <utility>

namespace chordd {

/// Remembers at least the last `capacity` IDs, and fewer than twice as many. They lie in two flat tables,
/// because a small and lasting allocation for each would keep pages all over the heap from being given back.
class RecentIds {
 public:
  explicit RecentIds(std::size_t capacity) : capacity_(capacity) {}

  /// False if it is remembered already.
  bool insert(std::uint64_t id) {
    if (older_.contains(id) || !newer_.insert(id).second) return false;
    if (newer_.size() == capacity_) older_ = std::exchange(newer_, {});
    return true;
  }

 private:
  std::size_t capacity_;
  boost::unordered_flat_set<std::uint64_t> newer_;
  boost::unordered_flat_set<std::uint64_t> older_;
};

}  // namespace chordd
