// What the surveys say of each range's majority, and how that is told to users.
#include <fmt/format.h>

#include <algorithm>

#include "core/text.hpp"
#include "services/ranges/range_keeper.hpp"

namespace chordd {
namespace {

/// The time without a majority is saved no more often, and later only when it has grown by an eighth.
constexpr Duration min_saved_wait = 30s;

}  // namespace

std::vector<std::string> RangeKeeper::awaited(RingId id) const {
  std::vector<std::string> names = health_.at(id).awaited;
  std::erase_if(names,
                [&](const std::string& name) { return table_.at(id).forgotten.contains(lower_ascii(name)); });
  return names;
}

chord::RangeCondition RangeKeeper::condition(RingId id) const {
  using chord::RangeCondition;
  if (rule(id) == Rule::Unused) return RangeCondition::Sound;
  if (rule(id) == Rule::FirstRelease) {
    const bool cut_off = overlay_.ring.alone() && !parts_.quorum_guard.holds_everything();
    return cut_off ? RangeCondition::Unreadable : RangeCondition::FirstRelease;
  }
  const RangeHealth& health = health_.at(id);
  if (health.majority)
    return health.present.size() < full_copies ? RangeCondition::FewCopies : RangeCondition::Sound;
  const bool answers =
      health.readable || env_.now() - health.lacking_since >= env_.settings.store_alone_after;
  return answers ? RangeCondition::Provisional : RangeCondition::Unreadable;
}

chord::StoreHealth RangeKeeper::summary() const {
  using chord::RangeCondition;
  chord::StoreHealth summary;
  if (!overlay_.ring.member() || !parts_.time.running()) return summary;
  std::set<std::string> names;
  for (const auto& [range, health] : health_.pieces(arc())) {
    if (health == RangeHealth()) continue;  // It has not been surveyed yet.
    const RangeCondition found = condition(range.first);
    ++summary.ranges;
    if (found == RangeCondition::FewCopies) ++summary.few_copies;
    if (found == RangeCondition::Provisional) ++summary.provisional;
    if (found == RangeCondition::Unreadable) ++summary.unreadable;
    if (found == RangeCondition::FirstRelease) ++summary.first_release;
    if (found == RangeCondition::FirstRelease) continue;
    for (std::string& name : awaited(range.first)) names.insert(std::move(name));
  }
  summary.awaited.assign(names.begin(), names.end());
  return summary;
}

std::optional<Error> RangeKeeper::refusal(RingId id, chord::Consistency consistency,
                                          bool provisional_record) {
  doubt(id);
  const RangeHealth& health = health_.at(id);
  if (consistency == chord::Consistency::Stale) return std::nullopt;
  if (!surveyed_ || health.majority)
    return Error{ErrorCode::Unreachable, "no majority of replicas answers yet; the ring may be converging"};
  const bool overdue = env_.now() - health.lacking_since >= env_.settings.store_alone_after;
  if (consistency != chord::Consistency::Strict && (overdue || provisional_record)) return std::nullopt;
  std::vector<std::string> names;
  std::ranges::transform(awaited(id), std::back_inserter(names), quote);
  const char* remedy = "run 'chordctl store forget NAME' for one that is gone or has lost its data.db";
  if (names.empty())
    return make_error(ErrorCode::Unreachable, "no majority of replicas: start the former super peers, or {}",
                      remedy);
  return make_error(ErrorCode::Unreachable, "no majority of replicas: {} {}; start each, or {}",
                    table_.at(id).sets.empty() ? "they are likely to be" : "waiting for",
                    fmt::join(names, ", "), remedy);
}

void RangeKeeper::assess_arc() {
  const bool lacked = lacks_majority(arc());
  RangeMap<RangeHealth> assessed;
  for (const RangePiece& piece : table_.states().pieces(arc()))
    assessed.assign(piece.range, assess_piece(piece));
  health_ = std::move(assessed);
  if (!lacked && lacks_majority(arc()))
    env_.log.warning("a range of the store has no majority of replicas; see 'chordctl store status'");
}

RangeHealth RangeKeeper::assess_piece(const RangePiece& piece) {
  const RangeState& state = piece.value;
  const Quorum quorum = findings_.quorum(state, piece.range.first);
  RangeHealth health = assess(quorum);
  if (!state.sets.empty() && !health.awaited.empty()) last_missed_holder_ = env_.now();
  if (state.sets.empty()) {
    health.awaited = missing_after(piece.range.first);
    health.awaited.resize(std::min(health.awaited.size(), full_copies));
  }
  if (health.majority || !parts_.time.running()) return health;
  health.first_release = findings_.first_release_near || was_rolled_back(findings_, state);
  for (const Holder& each : quorum.electorate()) {
    if (findings_.absent.contains(each.peer)) parts_.locator.seek(each);
  }
  health.lacking_since = std::min(health_.at(piece.range.first).lacking_since, env_.now() - state.waited);
  const Duration waited = env_.now() - health.lacking_since;
  if (waited - state.waited >= std::max(min_saved_wait, state.waited / 8))
    table_.learn({{piece.range, {.sets = state.sets, .waited = waited}}});
  return health;
}

bool RangeKeeper::lacks_majority(RingRange range) const {
  return std::ranges::any_of(health_.pieces(range), [&](const auto& piece) {
    return !piece.value.majority && rule(piece.range.first) == Rule::Recorded;
  });
}

void RangeKeeper::note_provisional_write(RingId id) {
  const RangePiece piece = table_.piece_at(id);
  if (piece.value.waited == Duration::zero())
    table_.learn({{piece.range, {.sets = piece.value.sets, .waited = 1ms}}});
}

bool RangeKeeper::awaits_merge(RingId id, std::uint64_t written_at) const {
  const ReplicaSet* set = table_.at(id).current();
  return written_at > (set != nullptr ? set->epoch : 0);
}

/// The super peers that this one remembers and has lost, in ring order. They are the likeliest holders.
std::vector<std::string> RangeKeeper::missing_after(RingId id) const {
  std::map<std::uint64_t, std::string> by_distance;
  for (const Seed& seed : parts_.known_peers.seeds()) {
    const Contact& contact = seed.contact;
    const bool here = parts_.super_peers.has(contact.id) || overlay_.links.linked(contact.id) != nullptr;
    if (!seed.bootstrap && seed.missing && !here)
      by_distance[distance(id, contact.ring_id)] = contact.name.text();
  }
  std::vector<std::string> names;
  names.reserve(by_distance.size());
  for (auto& [distance, name] : by_distance) names.push_back(std::move(name));
  return names;
}

}  // namespace chordd
