#include "overlay/vivaldi_model.hpp"

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>

#include "services/membership/ring_id_allocator.hpp"

namespace chordd::test {
namespace {

Coordinate random_place(Random& random) {
  return {{200 * random.unit(), 100 * random.unit(), 20 * random.unit(), 0}, 10 * random.unit(), 0.05};
}

bool is_sound(const Coordinate& coordinate) {
  wire::Coordinate message;
  coordinate.encode(message);
  return Coordinate::decode(message).has_value();
}

TEST(VivaldiModel, FindAPeerAmongItsLandmarksThoughSomePathsFitNoGeometry) {
  Random random(1);
  const Coordinate truth = random_place(random);
  VivaldiModel model;
  for (std::uint64_t peer = 1; peer <= 30; ++peer) {
    const Coordinate landmark = random_place(random);
    model.add_sample(PeerId{peer}, landmark, truth.rtt_ms(landmark) * (peer % 10 == 0 ? 5 : 1), {});
    model.relax(random);
  }
  for (int i = 0; i < 100; ++i) {
    const Coordinate other = random_place(random);
    EXPECT_NEAR(model.coordinate().rtt_ms(other), truth.rtt_ms(other), 6);
  }
  EXPECT_TRUE(model.coordinate().trusted());
}

TEST(VivaldiModel, AStalledSampleIsFilteredOut) {
  VivaldiModel model;
  for (const double rtt_ms : {20, 3000, 21}) model.add_sample(PeerId{1}, {}, rtt_ms, {});
  EXPECT_EQ(model.landmarks().at(PeerId{1}).rtt_ms(), 21);
}

TEST(VivaldiModel, StayFiniteWithEqualCoordinatesAndZeroOrAbsurdRoundTrips) {
  Random random(1);
  VivaldiModel model;
  std::uint64_t peer = 0;
  for (const double rtt_ms : {0.0, 0.0, -1.0, std::nan(""), HUGE_VAL, 1e300, Coordinate::furthest_ms}) {
    model.add_sample(PeerId{++peer}, model.coordinate(), rtt_ms, {});
    model.relax(random);
    EXPECT_TRUE(is_sound(model.coordinate())) << rtt_ms;
  }
  EXPECT_EQ(model.landmarks().size(), 3U);
}

TEST(Coordinate, FromAPeerIsRefusedUnlessEveryPartIsSane) {
  EXPECT_TRUE(is_sound({}));
  EXPECT_FALSE(Coordinate::decode({}));
  for (const double bad : {std::nan(""), HUGE_VAL, 1e9, -1e9}) {
    EXPECT_FALSE(is_sound({{0, bad, 0, 0}}));
    EXPECT_FALSE(is_sound({{}, bad}));
    EXPECT_FALSE(is_sound({{}, 0, bad}));
  }
}

TEST(Pis, KeepsTheArcsEvenThoughEveryJoinerHasTheSamePreference) {
  Random random(1);
  std::vector<RingPlace> ring{{RingId{7}, random_place(random)}};
  const Coordinate joiner = random_place(random);
  while (ring.size() < 300) ring.push_back({choose_ring_id(ring, joiner, random), random_place(random)});
  std::ranges::sort(ring, {}, &RingPlace::id);
  for (std::size_t i = 0; i < ring.size(); ++i) {
    const std::uint64_t arc = distance(ring[i].id, ring[(i + 1) % ring.size()].id);
    EXPECT_GT(arc, 0U);
    EXPECT_LT(arc, UINT64_MAX / 300 * 4);
  }
}

TEST(Pis, PrefersThePlaceWhoseFingersAreNear) {
  Random random(1);
  std::vector<RingPlace> ring;
  ring.reserve(16);
  for (std::uint64_t i = 0; i < 16; ++i)
    ring.push_back({RingId{i << 60U}, {{i % 2 == 0 ? 0.0 : 300.0, 0, 0, 0}}});
  // Fingers at even distances from a gap end at peers of the same parity as the gap's end.
  for (int i = 0; i < 10; ++i) EXPECT_EQ((choose_ring_id(ring, {}, random).value >> 60U) % 2, 1U);
}

}  // namespace
}  // namespace chordd::test
