#include <gtest/gtest.h>
#include <rapidcheck.h>
#include <rapidcheck/detail/TestListenerAdapter.h>

#include <algorithm>
#include <set>

#include "core/framing.hpp"
#include "overlay/range_split.hpp"

namespace chordd::test {
namespace {

/// With a fixed seed, so that a failure repeats.
template <class Property>
testing::AssertionResult holds(Property property) {
  const rc::detail::TestParams params{.seed = 1, .maxSuccess = 1000};
  rc::detail::TestListenerAdapter listener;
  const auto result = rc::detail::checkTestable(property, rc::detail::TestMetadata(), params, listener);
  if (result.template is<rc::detail::SuccessResult>()) return testing::AssertionSuccess();
  std::ostringstream why;
  rc::detail::printResultMessage(result, why);
  return testing::AssertionFailure() << why.str();
}

/// Sixteen IDs across the wrap, so that ends meet often.
RingId near_wrap(std::uint8_t number) {
  return RingId{} + number % 16U - 8;
}

TEST(Property, AnArcHoldsExactlyTheIdsMetWalkingAlongIt) {
  EXPECT_TRUE(holds([](std::uint8_t id, std::uint8_t after, std::uint8_t last) {
    const unsigned steps = (id - after - 1U) % 16;
    const unsigned length = (last - after - 1U) % 16;
    RC_ASSERT(in_arc(near_wrap(id), near_wrap(after), near_wrap(last)) == (steps <= length));
    RC_ASSERT(between(near_wrap(id), near_wrap(after), near_wrap(last)) == (steps < length));
  }));
}

TEST(Property, SplittingGivesEachIdOfTheRangeToItsClosestPrecedingPeer) {
  EXPECT_TRUE(holds(
      [](std::uint8_t own, const std::vector<std::uint8_t>& others, std::uint8_t first, std::uint8_t last) {
        const RingId self = near_wrap(own);
        std::set<std::uint64_t> offsets;
        for (const std::uint8_t other : others) offsets.insert(distance(self, near_wrap(other)));
        offsets.erase(0);
        std::vector<RingId> peers;
        peers.reserve(offsets.size());
        for (const std::uint64_t offset : offsets) peers.push_back(self + offset);
        const RingRange range{near_wrap(first), near_wrap(last)};
        const std::vector<RangeShare> shares = split_range(self, peers, range);

        for (std::uint8_t number = 0; number < 16; ++number) {
          const RingId id = near_wrap(number);
          const auto preceding = std::distance(offsets.begin(), offsets.upper_bound(distance(self, id)));
          std::vector<std::ptrdiff_t> given_to;
          for (const RangeShare& share : shares) {
            if (share.range.contains(id)) given_to.push_back(static_cast<std::ptrdiff_t>(share.peer));
          }
          RC_ASSERT(given_to == (range.contains(id) && preceding > 0 ? std::vector{preceding - 1}
                                                                     : std::vector<std::ptrdiff_t>()));
        }
      }));
}

TEST(Property, FramesSurviveAnyCuttingAndKeepTheOrderOfTheirLane) {
  EXPECT_TRUE(holds([](const std::vector<std::tuple<std::uint8_t, std::uint16_t, std::uint8_t>>& plan,
                       std::uint16_t read_size) {
    SendQueue queue(true);
    std::array<std::vector<std::string>, 3> sent;
    std::array<std::vector<std::string>, 3> received;
    std::string stream;
    for (const auto& [choice, size, take] : plan) {
      const std::size_t lane = choice % sent.size();
      sent.at(lane).push_back(std::string(size, static_cast<char>(take)) + std::to_string(stream.size()));
      RC_ASSERT(
          queue.push(static_cast<Lane>(lane), std::string(lane, 'h'), Payload::borrow(sent.at(lane).back())));
      queue.take(stream, stream.size() + take % 2U);
    }
    queue.take(stream, stream.max_size());
    FrameReader reader(100'000);
    const std::size_t step = std::max<std::size_t>(read_size, 1 + stream.size() / 2000);
    for (std::size_t at = 0; at < stream.size(); at += step) {
      const auto fed =
          reader.feed(std::string_view(stream).substr(at, step), [&](auto header, const Payload& payload) {
            received.at(header.size()).emplace_back(payload.view());
            return true;
          });
      RC_ASSERT(static_cast<bool>(fed));
    }
    RC_ASSERT(received == sent);
    RC_ASSERT(queue.bytes(Lane::Data) + queue.bytes(Lane::Control) == 0U);
  }));
}

}  // namespace
}  // namespace chordd::test
