// Which range is to move next, and to whom.
#include <fmt/format.h>

#include <algorithm>

#include "core/text.hpp"
#include "services/ranges/range_keeper.hpp"

namespace chordd {
namespace {

/// After so many in a row, a holder that wants to leave is told not to wait.
constexpr int hopeless_moves = 5;
constexpr Backoff::Rule move_backoff{50ms, 5s, 2.5};
/// Of networks that release 0.1 began, and of sets that are forced where no other is known.
constexpr std::uint64_t default_lineage = 1;

}  // namespace

wire::Surveyed::Outlook RangeKeeper::outlook(RingRange range) const {
  if (failed_moves_ >= hopeless_moves) return wire::Surveyed::STUCK;
  if (awaits_findings() || awaits_promotion()) return wire::Surveyed::MOVING;
  wire::Surveyed::Outlook outlook = wire::Surveyed::SETTLED;
  for (const RangePiece& piece : table_.states().pieces(range)) {
    if (plan_for(piece)) return wire::Surveyed::MOVING;
    if (!health_.at(piece.range.first).majority || findings_.willing.empty()) outlook = wire::Surveyed::STUCK;
  }
  return outlook;
}

bool RangeKeeper::awaits_findings() const {
  const bool heirs_may_appear = findings_.willing.size() < full_copies && findings_.anybody_promotes();
  return !surveyed_ || outdated_ || (survey_ && (survey_follows_change_ || heirs_may_appear));
}

bool RangeKeeper::awaits_promotion() const {
  return findings_.willing.size() < full_copies && env_.now() < promotion_until_;
}

std::optional<RangeKeeper::Plan> RangeKeeper::next_plan() const {
  if (wants_first_set() && overlay_.ring.owns(RingId{})) {
    std::vector<Holder> members = choose_members(findings_, {}, true);
    if (members.empty()) members = {table_.self()};
    const std::uint64_t time = parts_.time.peek();
    return Plan{whole_ring, {time, time, std::move(members)}, true};
  }
  if (!parts_.time.running() || awaits_promotion()) return std::nullopt;
  std::vector<Plan> plans;
  for (const RangePiece& piece : table_.states().pieces(arc())) {
    if (auto plan = plan_for(piece)) plans.push_back(std::move(*plan));
  }
  if (plans.empty()) return std::nullopt;
  // A range that cannot be read goes before those that are only in the wrong place.
  std::ranges::stable_partition(plans, [](const Plan& each) { return each.forced; });
  // One that keeps failing must not hold up the others.
  return plans[static_cast<std::size_t>(failed_moves_) % plans.size()];
}

bool RangeKeeper::gives_up(const RangePiece& piece) const {
  const RangeHealth& health = health_.at(piece.range.first);
  if (health.majority || !parts_.anti_entropy.caught_up()) return false;
  if (rule(piece.range.first) == Rule::FirstRelease)
    return !findings_.first_release_near && parts_.quorum_guard.complete();
  return all_forgotten(health, piece.value) ||
         env_.now() - health.lacking_since >= env_.settings.store_remember;
}

std::optional<RangeKeeper::Plan> RangeKeeper::plan_for(const RangePiece& piece) const {
  const RangeState& state = piece.value;
  const Quorum quorum = findings_.quorum(state, piece.range.first);
  const bool forced = !quorum.can_change();
  if (forced && !gives_up(piece)) return std::nullopt;
  if (const auto accepted = quorum.accepted(); accepted && !forced)
    return Plan{piece.range, accepted->set, false, false};
  std::vector<Holder> members = choose_members(findings_, state, forced);
  if (members.empty()) return std::nullopt;

  std::uint64_t lineage = state.sets.empty() ? default_lineage : state.current()->lineage;
  for (const RangePiece& each :
       state.sets.empty() ? table_.states().pieces(whole_ring) : std::vector<RangePiece>()) {
    if (!each.value.sets.empty()) lineage = std::max(lineage, each.value.current()->lineage);
  }
  // By the ring's time, so that a forced set supersedes even those that its maker has never heard of.
  const std::uint64_t epoch = state.sets.empty() ? 0 : state.current()->epoch;
  const ReplicaSet fresh = successor_of(state, members, lineage, std::max(parts_.time.peek(), epoch + 1));
  if (forced) return Plan{piece.range, fresh, true};
  // Pieces that are given the very same set become one.
  for (const RangePiece& each : table_.states().pieces(arc())) {
    const ReplicaSet* other = each.value.current();
    if (other != nullptr && other->epoch > epoch &&
        *other == successor_of(state, members, lineage, other->epoch))
      return Plan{piece.range, *other};
  }
  if (members == state.current()->members && !has_loose_ends(findings_, piece)) return std::nullopt;
  return Plan{piece.range, fresh};
}

void RangeKeeper::begin_move(const Plan& plan) {
  const RangeState& state = table_.at(plan.range.first);
  const Quorum quorum = findings_.quorum(state, plan.range.first);
  if (plan.forced && rule(plan.range.first) == Rule::Recorded) {
    env_.log.warning("giving up on {} for a range of the store; what only they had is lost",
                     fmt::join(health_.at(plan.range.first).awaited, ", "));
  }
  std::vector<std::string_view> names;
  names.reserve(plan.set.members.size());
  for (const Holder& each : plan.set.members) names.emplace_back(each.name);
  env_.log.debug("moving {}..{} to {}", plan.range.first.hex(), plan.range.last.hex(),
                 fmt::join(names, ", "));
  former_holders_ = quorum.electorate();
  SetChange change(table_.self(), {state.sets}, {{next_round(quorum), env_.random.next()}, plan.set},
                   plan.forced);
  move_ = std::make_shared<RangeMove>(
      RangeMove::Parts{overlay_, parts_.local_store, parts_.time, table_, parts_.locator}, plan.range,
      std::move(change), plan.optional, [this](bool chosen) { end_move(chosen); });
  move_->start();
}

void RangeKeeper::end_move(bool chosen) {
  move_.reset();
  drop_survey();
  parts_.anti_entropy.pause(false);
  failed_moves_ = chosen ? 0 : failed_moves_ + 1;
  if (!chosen) {
    // At random, so that two peers that take themselves for the owner do not keep outbidding each other.
    const Duration pause = move_backoff.after(std::min(failed_moves_ - 1, hopeless_moves + 1));
    return survey_timer_.after(env_.random.jitter(pause));
  }
  ++env_.counters.ranges_moved;
  also_ask_.insert(also_ask_.end(), former_holders_.begin(), former_holders_.end());
  review_soon();
}

}  // namespace chordd
