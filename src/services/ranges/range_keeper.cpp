#include "services/ranges/range_keeper.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_waiting_for_survey = 16'384;
constexpr std::size_t max_also_asked = 64;
/// Between surveys while nothing is amiss.
constexpr Duration survey_period = 5min;
/// For so long a holder's report counts as a change. Surveys may never agree with it, if it cannot answer
/// them.
constexpr Duration report_is_new_for = 30s;

}  // namespace

RangeKeeper::RangeKeeper(Parts parts)
    : parts_(parts),
      overlay_(parts.overlay),
      env_(parts.overlay.env),
      table_(parts.table),
      survey_timer_(env_.clock, [this] { survey(); }),
      release_timer_(env_.clock, [this] { release_waiting(); }) {
  // It has stopped without handing its ranges over, so it was missing itself until now.
  if (!table_.bound_ranges().empty()) last_missed_holder_ = env_.now();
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

void RangeKeeper::doubt(RingId id) {
  if (health_.at(id).majority && overlay_.ring.owns(id) && !survey_)
    survey_timer_.within(survey_backoff.first);
}

bool RangeKeeper::forget(RingRange range, const std::string& name) {
  const RangeState& state = table_.at(range.first);
  const std::vector<std::string> awaited =
      state.sets.empty() ? missing_after(range.first) : health_.at(range.first).awaited;
  const bool named = std::ranges::count(awaited, lower_ascii(name), lower_ascii) > 0;
  // Where no host is known, the operator's word that any is lost is all that there is to go by.
  if (rule(range.first) != Rule::Recorded || (!named && !(state.sets.empty() && awaited.empty())))
    return false;
  table_.forget(range, name, health_.at(range.first).awaited);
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
  const bool is_new = note_report(caller.peer, standing);
  if (!as_found && std::ranges::any_of(table_.states().pieces(range), involves)) {
    if (also_ask_.size() < max_also_asked)
      also_ask_.push_back({caller.peer, standing.disk, caller.origin.value_or(Location()).ring_id});
    outdated_ = outdated_ || is_new;
    survey_soon();
  }
  answer.set_outlook(outlook(range));
  answer.set_last(range.last.value);
}

/// Returns whether it has only lately begun to say so.
bool RangeKeeper::note_report(PeerId peer, const Standing& standing) {
  Reported& last = reported_.obtain(peer);
  if (last.since == never || last.disk != standing.disk || last.willing != standing.willing())
    last = {standing.disk, standing.willing(), env_.now()};
  return env_.now() < last.since + report_is_new_for;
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
  if (!overlay_.ring.member() || (move_ && !survey_)) return;
  if (std::ranges::equal(table_.states().pieces(arc()), surveyed_states_, {}, &RangePiece::value)) return;
  if (survey_) {
    survey_follows_change_ = true;
  } else {
    review_soon();
  }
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
  survey_soon();
}

void RangeKeeper::survey_soon() {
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
  survey_follows_change_ = std::exchange(outdated_, false);
  survey_ = std::make_shared<RangeSurvey>(
      RangeSurvey::Parts{overlay_, parts_.super_peers, parts_.time, table_, parts_.replica, parts_.locator},
      arc(), wants_first_set(), [this](Findings findings) { on_findings(std::move(findings)); });
  survey_->start(std::exchange(also_ask_, {}));
}

void RangeKeeper::on_findings(Findings findings) {
  findings_ = std::move(findings);
  surveyed_ = true;
  if (findings_.anybody_promotes()) promotion_until_ = env_.now() + 2 * overlay_.rpc.rto();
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
  const Duration pause = backoff_.grow(survey_backoff);
  const bool at_once = outdated_ || !also_ask_.empty();
  survey_timer_.after(at_once ? Duration::zero() : env_.random.jitter(amiss ? pause : survey_period));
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

}  // namespace chordd
