#include "core/backoff.hpp"

#include <gtest/gtest.h>

namespace chordd {
namespace {

TEST(Backoff, GrowsFromItsFirstPauseToItsLongestAndBeginsAgainWhenReset) {
  constexpr Backoff::Rule rule{1s, 5s, 2};
  Backoff backoff;
  int tries = 0;
  for (const Duration expected : {1s, 2s, 4s, 5s, 5s}) {
    EXPECT_EQ(backoff.grow(rule), expected);
    EXPECT_EQ(rule.after(tries++), expected);
  }
  backoff.reset();
  EXPECT_EQ(backoff.pause(), 0s);
  EXPECT_EQ(backoff.grow({7s, 5s, 2}), 7s);
}

}  // namespace
}  // namespace chordd
