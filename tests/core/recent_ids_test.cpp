#include "core/recent_ids.hpp"

#include <gtest/gtest.h>

namespace chordd::test {
namespace {

TEST(RecentIds, TheLastOnesAreAlwaysRemembered) {
  constexpr std::uint64_t capacity = 5;
  RecentIds ids(capacity);
  for (std::uint64_t id = 0; id < 4 * capacity; ++id) {
    EXPECT_TRUE(ids.insert(id)) << id;
    for (std::uint64_t age = 0; age < capacity && age <= id; ++age) EXPECT_FALSE(ids.insert(id - age)) << id;
  }
}

TEST(RecentIds, NoneOutlastsTwiceTheCapacity) {
  constexpr std::uint64_t capacity = 5;
  RecentIds ids(capacity);
  for (std::uint64_t id = 0; id < 2 * capacity; ++id) ids.insert(id);
  EXPECT_TRUE(ids.insert(0));
}

}  // namespace
}  // namespace chordd::test
