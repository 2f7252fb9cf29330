#include <gtest/gtest.h>

#include <set>

#include "core/cancel_scope.hpp"
#include "core/gather.hpp"
#include "core/signal.hpp"
#include "support/matchers.hpp"

namespace chordd::test {
namespace {

std::string order_of_three_listeners() {
  std::string order;
  Signal<> signal;
  for (const char letter : {'a', 'b', 'c'}) signal.connect([&order, letter] { order += letter; });
  signal();
  return order;
}

TEST(Signals, ShuffledListenersComeInEveryOrder) {
  std::set<std::string> orders;
  for (std::uint64_t seed = 0; seed < 100; ++seed) {
    const ShuffledListeners shuffled(seed);
    orders.insert(order_of_three_listeners());
  }
  EXPECT_EQ(orders, (std::set<std::string>{"abc", "acb", "bac", "bca", "cab", "cba"}));
}

TEST(CancelScopes, OnlyWhatWasBegunBeforeIsCancelled) {
  std::string ran;
  std::optional<CancelScope> scope(std::in_place);
  const auto earlier = scope->guard([&] { ran += "earlier"; });
  scope->cancel();
  const auto later = scope->guard([&] { ran += "later"; });
  earlier();
  later();
  scope.reset();
  later();
  EXPECT_EQ(ran, "later");
}

TEST(Gathering, TheFirstErrorOutweighsAProvisionalSuccess) {
  std::vector<Result<void>> totals;
  const auto note = [&](const Result<void>& total) { totals.push_back(total); };
  const auto marked = gather_outcomes(2, note);
  marked(Result<void>().marked());
  EXPECT_TRUE(totals.empty());
  marked(Result<void>());
  const auto failed = gather_outcomes(3, note);
  failed(Result<void>(invalid("first")));
  failed(Result<void>().marked());
  failed(Result<void>(invalid("second")));
  ASSERT_EQ(totals.size(), 2U);
  EXPECT_TRUE(totals[0] && totals[0].provisional());
  EXPECT_TRUE(rejected(totals[1], "first"));
}

}  // namespace
}  // namespace chordd::test
