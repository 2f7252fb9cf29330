#include "services/queues/take_dedup_cache.hpp"

#include <gtest/gtest.h>

namespace chordd {
namespace {

TEST(TakeDedupCache, ARepeatedTakeFindsItsOwnJobsUntilTooManyHaveFollowed) {
  TakeDedupCache takes;
  EXPECT_TRUE(takes.begin(1));
  takes.add({1, {10, 7}, 1});
  takes.add({1, {11, 7}, 3});
  EXPECT_TRUE(takes.begin(2));
  for (std::uint64_t job = 2; job < TakeDedupCache::max_leases; ++job) takes.add({2, {100 + job, 7}, 1});
  EXPECT_FALSE(takes.begin(1));
  EXPECT_EQ(takes.leases_of(1).size(), 2U);

  takes.add({2, {99, 7}, 1});
  const auto left = takes.leases_of(1);
  ASSERT_EQ(left.size(), 1U);
  EXPECT_EQ(left[0].job, (Version{11, 7}));
  EXPECT_EQ(left[0].tries, 3U);
  EXPECT_FALSE(takes.begin(1));
}

}  // namespace
}  // namespace chordd
