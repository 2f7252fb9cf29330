#include "overlay/long_link_policy.hpp"

#include <cmath>

namespace chordd {
namespace {

/// The ring's own links already reach these.
bool is_near(RingId id, const LongLinkPolicy::Place& place) {
  return in_arc(id, place.predecessor, place.self) || in_arc(id, place.self, place.successor);
}

/// Chord: the owners of ID + 2^i, and with both_ways of ID - 2^i too.
class Fingers final : public LongLinkPolicy {
 public:
  explicit Fingers(bool both_ways) : both_ways_(both_ways) {}

  Traits traits() const override { return {.both_ways = both_ways_}; }

  std::vector<RingId> targets(const Place& place) override {
    std::vector<RingId> ids;
    for (std::uint64_t step = 1; step != 0; step <<= 1U) {
      ids.push_back(place.self + step);
      if (both_ways_) ids.push_back(place.self - step);
    }
    std::erase_if(ids, [&](RingId id) { return is_near(id, place); });
    return ids;
  }

 private:
  bool both_ways_;
};

/// Symphony: a fixed number of links whose lengths follow the harmonic distribution.
class Symphony final : public LongLinkPolicy {
 public:
  Symphony(const Settings& settings, Random& random) : settings_(settings), random_(random) {}

  Traits traits() const override {
    return {settings_.symphony_both_ways, settings_.symphony_lookahead, 2 * settings_.symphony_links};
  }

  std::vector<RingId> targets(const Place& place) override {
    if (place.ring_size >= 2 * drawn_for_ || 2 * place.ring_size <= drawn_for_ || place.self != drawn_at_) {
      drawn_for_ = place.ring_size;
      drawn_at_ = place.self;
      draws_left_ = draws_per_link * settings_.symphony_links;
      ids_.clear();
    }
    while (ids_.size() < settings_.symphony_links && draws_left_ > 0) {
      --draws_left_;
      const double share = std::exp(std::log(drawn_for_) * (random_.unit() - 1));
      const RingId id = place.self + 2 * static_cast<std::uint64_t>(share * 0x1p63);
      if (!is_near(id, place)) ids_.push_back(id);
    }
    return ids_;
  }

  void refused(RingId target) override { std::erase(ids_, target); }

 private:
  /// In a small or crowded ring no draw may succeed.
  static constexpr std::size_t draws_per_link = 8;

  const Settings& settings_;
  Random& random_;
  std::vector<RingId> ids_;
  double drawn_for_ = 0;
  RingId drawn_at_;
  std::size_t draws_left_ = 0;
};

}  // namespace

std::unique_ptr<LongLinkPolicy> LongLinkPolicy::make(const Settings& settings, Random& random) {
  if (settings.ring_long_links == LongLinkSetting::Symphony)
    return std::make_unique<Symphony>(settings, random);
  return std::make_unique<Fingers>(settings.ring_long_links == LongLinkSetting::BothWays);
}

}  // namespace chordd
