#include "services/ranges/range_keeper.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_waiting_for_survey = 16'384;
constexpr std::size_t max_also_asked = 64;
/// Between surveys while something is amiss, and while nothing is.
constexpr Duration first_survey_pause = 50ms;
constexpr Duration max_survey_pause = 5s;
constexpr Duration survey_period = 5min;
/// The time without a majority is saved no more often, and later only when it has grown by an eighth.
constexpr Duration min_saved_wait = 30s;
/// After so many in a row, a holder that wants to leave is told not to wait.
constexpr int hopeless_moves = 5;
/// Of networks that release 0.1 began, and of sets that are forced where no other is known.
constexpr std::uint64_t default_lineage = 1;

}  // namespace

RangeKeeper::RangeKeeper(Parts parts)
    : parts_(parts),
      overlay_(parts.overlay),
      env_(parts.overlay.env),
      table_(parts.table),
      survey_timer_(env_.clock, [this] { survey(); }),
      release_timer_(env_.clock, [this] { release_waiting(); }) {
  overlay_.rpc.serve(this, &RangeKeeper::on_compare);
  overlay_.ring.changed.connect([this] { on_ring_changed(); });
  overlay_.links.woke.connect([this] {
    health_ = {};
    start_over();
  });
  overlay_.links.vacated.connect([this](PeerId peer) {
    const auto standing = findings_.standings.find(peer);
    if (standing != findings_.standings.end() && standing->second.in_ring) review_soon();
  });
  parts.time.started.connect([this] { start_over(); });
  parts.local_store.failed.connect([this] {
    if (move_) end_move(false);
    if (wants_first_set()) fail_founding(parts_.local_store.last_failure());
  });
  table_.changed.connect([this] { on_table_changed(); });
}

RangeKeeper::Rule RangeKeeper::rule(RingId id) const {
  if (parts_.persistent_state.upgrading() && (table_.at(id).sets.empty() || health_.at(id).first_release))
    return Rule::FirstRelease;
  return parts_.time.running() ? Rule::Recorded : Rule::Unused;
}

bool RangeKeeper::ready(RingId id, Need need) const {
  if (need != Need::Findings && !table_.at(id).sets.empty() && !parts_.persistent_state.upgrading())
    return true;
  return surveyed_ && !(need == Need::Write && rule(id) == Rule::Unused);
}

void RangeKeeper::when_ready(RingId id, Need need, std::function<void()> action) {
  if (!overlay_.ring.owns(id)) return;
  if (ready(id, need)) {
    // What a peer of release 0.1 has acknowledged is only with the successors, whatever the set says.
    if (parts_.persistent_state.upgrading() && need != Need::Findings)
      return parts_.anti_entropy.when_caught_up(id, std::move(action));
    return action();
  }
  if (waiting_.size() == max_waiting_for_survey) {
    ++env_.counters.entries_refused;
    return;
  }
  const bool first_write = need == Need::Write && !wants_first_set();
  waiting_.push_back({id, need, std::move(action)});
  if (first_write || (!survey_ && !survey_timer_.running())) review_soon();
}

bool RangeKeeper::wants_first_set() const {
  return rule(overlay_.self.ring_id()) == Rule::Unused &&
         (env_.now() < founding_asked_until_ ||
          std::ranges::count(waiting_, Need::Write, &Waiting::need) > 0);
}

void RangeKeeper::fail_founding(const Error& error) {
  founding_failure_ = error;
  for (Waiting& each : std::exchange(waiting_, {})) {
    if (each.need == Need::Write) {
      each.action();
    } else {
      waiting_.push_back(std::move(each));
    }
  }
}

std::optional<Error> RangeKeeper::unfounded(RingId id) const {
  return rule(id) == Rule::Unused ? founding_failure_ : std::nullopt;
}

void RangeKeeper::release_waiting() {
  for (Waiting& each : std::exchange(waiting_, {})) {
    if (ready(each.id, each.need) || !overlay_.ring.owns(each.id)) {
      when_ready(each.id, each.need, std::move(each.action));
    } else {
      waiting_.push_back(std::move(each));
    }
  }
}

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
    return Error{ErrorCode::Unreachable, "no majority of replicas answers yet; the ring may be mending"};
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

void RangeKeeper::doubt(RingId id) {
  if (health_.at(id).majority && overlay_.ring.owns(id) && !survey_) survey_timer_.within(first_survey_pause);
}

bool RangeKeeper::forget(RingRange range, const std::string& name) {
  const RangeState& state = table_.at(range.first);
  const std::vector<std::string> awaited =
      state.sets.empty() ? missing_after(range.first) : health_.at(range.first).awaited;
  const bool named = std::ranges::count(awaited, lower_ascii(name), lower_ascii) > 0;
  // Where no host is known, the operator's word that any is lost is all that there is to go by.
  if (rule(range.first) != Rule::Recorded || (!named && !(state.sets.empty() && awaited.empty())))
    return false;
  table_.learn({{range, {.sets = state.sets, .forgotten = {lower_ascii(name)}}}});
  return true;
}

void RangeKeeper::on_compare(const Caller& caller, const wire::Compare& question) {
  if (!question.has_survey()) return parts_.anti_entropy.on_compare(caller, question);
  const wire::Survey& survey = question.survey();
  const auto standing = Standing::decode(survey.standing());
  if (!standing) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (const auto trouble = env_.disk.trouble())
    return overlay_.rpc.reply(caller, refusing<wire::Listing>(*trouble));
  table_.learn(standing->pieces);
  const RingRange range{RingId{survey.first()}, RingId{survey.last()}};
  wire::Listing answer;
  if (survey.found() && !wants_first_set()) review_soon();
  if (survey.found()) founding_asked_until_ = env_.now() + overlay_.rpc.upkeep_timeout();
  if (const auto failure = survey.found() ? unfounded(RingId{}) : std::nullopt)
    return overlay_.rpc.reply(caller, refusing<wire::Listing>(*failure));
  if (survey.report()) {
    if (!overlay_.ring.owns(range.first) || range.first > range.last) return;
    on_report(caller, *standing, range, *answer.mutable_surveyed());
  }
  parts_.replica.standing(range).encode(*answer.mutable_surveyed()->mutable_standing());
  answer.set_time(parts_.time.now());
  overlay_.rpc.reply(caller, answer);
}

void RangeKeeper::on_report(const Caller& caller, const Standing& standing, RingRange range,
                            wire::Surveyed& answer) {
  if (caller.origin) parts_.locator.note(*caller.origin);
  if (overlay_.self.ring_id() >= range.first) range.last = std::min(range.last, overlay_.self.ring_id());
  const auto known = findings_.standings.find(caller.peer);
  const bool as_found = known != findings_.standings.end() && known->second.disk == standing.disk &&
                        known->second.willing() == standing.willing();
  const auto involves = [&](const RangePiece& piece) {
    return piece.value.lists(caller.peer, standing.disk) ||
           standing.vote(caller.peer, piece.range.first).state.promised;
  };
  if (!as_found && std::ranges::any_of(table_.states().pieces(range), involves)) {
    if (also_ask_.size() < max_also_asked)
      also_ask_.push_back({caller.peer, standing.disk, caller.origin.value_or(Location()).ring_id});
    review_soon();
  }
  answer.set_outlook(outlook(range));
  answer.set_last(range.last.value);
}

wire::Surveyed::Outlook RangeKeeper::outlook(RingRange range) const {
  if (failed_moves_ >= hopeless_moves) return wire::Surveyed::STUCK;
  if (!surveyed_ || outdated_ || survey_ || awaits_promotion()) return wire::Surveyed::MOVING;
  wire::Surveyed::Outlook outlook = wire::Surveyed::SETTLED;
  for (const RangePiece& piece : table_.states().pieces(range)) {
    if (plan_for(piece)) return wire::Surveyed::MOVING;
    if (!health_.at(piece.range.first).majority || findings_.willing.empty()) outlook = wire::Surveyed::STUCK;
  }
  return outlook;
}

void RangeKeeper::on_ring_changed() {
  const Ring& ring = overlay_.ring;
  std::vector<PeerId> neighbours{ring.predecessor() ? ring.predecessor()->id : PeerId::None};
  // Beyond those that are willing, the successors do not matter.
  const std::size_t relevant = findings_.willing.size() < full_copies
                                   ? SIZE_MAX
                                   : findings_.standings.size() + findings_.absent.size();
  for (const Contact& each : ring.successors()) {
    if (neighbours.size() <= relevant) neighbours.push_back(each.id);
  }
  const bool new_neighbours = neighbours_ != neighbours;
  neighbours_ = std::move(neighbours);
  const std::optional<RingRange> now = ring.member() ? std::optional(arc()) : std::nullopt;
  if (arc_ != now) {
    arc_ = now;
    return start_over();
  }
  if (new_neighbours) review_soon();
}

void RangeKeeper::on_table_changed() {
  if (!waiting_.empty()) release_timer_.soon();
  if (!overlay_.ring.member() || survey_ || move_) return;
  const auto pieces = table_.states().pieces(arc());
  if (!std::ranges::equal(pieces, surveyed_states_, {}, &RangePiece::value)) review_soon();
}

void RangeKeeper::start_over() {
  surveyed_ = false;
  drop_survey();
  const auto owned = [&](RingRange range) {
    return overlay_.ring.owns(range.first) && (range == whole_ring || overlay_.ring.owns(range.last));
  };
  if (move_ && !owned(plan_->range)) end_move(false);
  failed_moves_ = 0;
  if (!overlay_.ring.member()) {
    waiting_.clear();
    findings_ = {};
    health_ = {};
  }
  review_soon();
}

void RangeKeeper::drop_survey() {
  if (survey_) survey_->cancel();
  survey_.reset();
  outdated_ = true;
}

void RangeKeeper::review_soon() {
  outdated_ = true;
  backoff_.reset();
  if (!survey_) survey_timer_.soon();
}

void RangeKeeper::survey() {
  const bool needed = parts_.time.running() || !waiting_.empty() || wants_first_set();
  if (survey_ || !overlay_.ring.member()) return;
  if (!needed) {
    surveyed_ = surveyed_ && !outdated_;
    return;
  }
  outdated_ = false;
  survey_ = std::make_shared<RangeSurvey>(
      RangeSurvey::Parts{overlay_, parts_.super_peers, parts_.time, table_, parts_.replica, parts_.locator},
      arc(), wants_first_set(), [this](Findings findings) { on_findings(std::move(findings)); });
  std::shared_ptr(survey_)->start(std::exchange(also_ask_, {}));
}

void RangeKeeper::on_findings(Findings findings) {
  findings_ = std::move(findings);
  surveyed_ = true;
  if (std::ranges::any_of(findings_.standings, [](const auto& entry) { return entry.second.promoting; }))
    promotion_until_ = env_.now() + 2 * overlay_.rpc.rto();
  if (findings_.founding_failure && wants_first_set()) fail_founding(*findings_.founding_failure);
  assess_arc();
  review_upgrade();
  survey_.reset();
  surveyed_states_.clear();
  for (const RangePiece& each : table_.states().pieces(arc())) surveyed_states_.push_back(each.value);

  // A copy that is given up is not lost: the next one goes on from it.
  if (move_ && plan_->optional && !plan_->forced &&
      choose_members(findings_, table_.at(plan_->range.first), false) != plan_->set.members) {
    move_.reset();
  }
  if (!move_) plan_ = next_plan();
  if (!move_ && plan_) begin_move(*plan_);
  // It would copy the same records a second time.
  parts_.anti_entropy.pause(move_ && !parts_.persistent_state.upgrading());

  const auto unsettled = [](const auto& each) { return !each.value.majority; };
  const bool amiss = parts_.time.running() ? parts_.persistent_state.upgrading() || awaits_promotion() ||
                                                 parts_.replica.leaving || !findings_.absent.empty() ||
                                                 std::ranges::any_of(health_.pieces(arc()), unsettled)
                                           : wants_first_set();
  const Duration pause = backoff_.grow({first_survey_pause, max_survey_pause, 2});
  survey_timer_.after(outdated_ ? Duration::zero() : env_.random.jitter(amiss ? pause : survey_period));
  release_timer_.soon();
}

void RangeKeeper::review_upgrade() {
  const auto unrecorded = [&](const auto& entry) {
    return entry.first != overlay_.self.id() && entry.second.upgrading;
  };
  const auto disturbed = [](const auto& piece) { return piece.value.first_release; };
  const auto recorded = [](const RangePiece& piece) { return !piece.value.sets.empty(); };
  if (findings_.first_release_near || std::ranges::any_of(findings_.standings, unrecorded) ||
      std::ranges::any_of(health_.pieces(arc()), disturbed)) {
    parts_.time.set_upgrading(true);
  } else if (parts_.anti_entropy.caught_up() &&
             std::ranges::all_of(table_.states().pieces(arc()), recorded)) {
    parts_.time.set_upgrading(false);
  }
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
    const Duration pause = std::min(first_survey_pause * failed_moves_ * failed_moves_, max_survey_pause);
    return survey_timer_.after(env_.random.jitter(pause));
  }
  ++env_.counters.ranges_moved;
  also_ask_.insert(also_ask_.end(), former_holders_.begin(), former_holders_.end());
  review_soon();
}

}  // namespace chordd
