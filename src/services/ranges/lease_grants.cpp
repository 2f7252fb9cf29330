#include "services/ranges/lease_grants.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_grants = 64;
constexpr std::size_t max_held_back = 65'536;

}  // namespace

LeaseGrants::LeaseGrants(Environment& env, bool restarted)
    : env_(env),
      former_leases_until_(restarted ? env.now() + timing::read_lease_kept : TimePoint::min()),
      timer_(env.clock, [this] { release_due(); }) {}

LeaseGrants::Terms LeaseGrants::grant(PeerId reader, RingRange range, std::uint64_t lease_for) {
  auto grant = std::ranges::find_if(
      grants_, [&](const Grant& each) { return each.reader == reader && each.range == range; });
  if (grant == grants_.end() && grants_.size() < max_grants) {
    grant = grants_.insert(grants_.end(), {reader, range});
  } else if (grant == grants_.end()) {
    grant = std::ranges::min_element(grants_, {}, &Grant::last_asked);
    if (grant->leased_until > env_.now()) return {};
    *grant = {reader, range};
  }
  grant->last_asked = env_.now();
  if (grant->tenure == 0) grant->tenure = env_.random.nonzero();
  const bool leased = grant->tenure == lease_for;
  if (leased) grant->leased_until = env_.now() + timing::read_lease_kept;
  return {grant->tenure, leased};
}

TimePoint LeaseGrants::revoke(PeerId writer, RingRange ids) {
  TimePoint until = former_leases_until_;
  for (Grant& each : grants_) {
    if (each.reader == writer || !overlap(each.range, ids)) continue;
    each.tenure = 0;
    until = std::max(until, each.leased_until);
  }
  return until;
}

void LeaseGrants::when_past(TimePoint until, std::function<void()> action) {
  if (until <= env_.now()) return action();
  if (held_back_.size() == max_held_back) {
    ++env_.counters.entries_refused;
    return;
  }
  held_back_.emplace(until, std::move(action));
  timer_.by(until);
}

void LeaseGrants::release_due() {
  while (!held_back_.empty() && held_back_.begin()->first <= env_.now())
    held_back_.extract(held_back_.begin()).mapped()();
  if (!held_back_.empty()) timer_.by(held_back_.begin()->first);
}

}  // namespace chordd
