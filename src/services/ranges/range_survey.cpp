#include "services/ranges/range_survey.hpp"

#include <algorithm>

namespace chordd {
namespace {

constexpr std::size_t max_asked = 2048;

}  // namespace

Quorum Findings::quorum(const RangeState& known, RingId id) const {
  Quorum quorum(known);
  for (const auto& [peer, standing] : standings) {
    Vote vote = standing.vote(peer, id);
    // It would learn this with the first request that it got.
    vote.state.learn(known);
    quorum.add(std::move(vote));
  }
  return quorum;
}

bool Findings::anybody_promotes() const {
  return std::ranges::any_of(standings, [](const auto& entry) { return entry.second.promoting; });
}

RangeSurvey::RangeSurvey(Parts parts, RingRange arc, bool found, std::function<void(Findings)> done)
    : parts_(parts),
      arc_(arc),
      found_(found),
      done_(std::move(done)),
      candidates_(parts.overlay.ring.successors()) {}

void RangeSurvey::start(const std::vector<Holder>& also_ask) {
  const Overlay& overlay = parts_.overlay;
  asked_.insert(overlay.self.id());
  if (overlay.ring.predecessor()) ask(holder_at(*overlay.ring.predecessor()));
  for (const Holder& each : also_ask) ask(each);
  parts_.overlay.deferred.add(requests_.guard([this] { advance(); }));
}

void RangeSurvey::advance() {
  if (!parts_.overlay.env.disk.trouble())
    findings_.standings[parts_.overlay.self.id()] = parts_.replica.standing(arc_);
  ask_candidates();
  ask_holders();
  if (!pending_.empty()) return;
  const auto self = shared_from_this();
  done_(std::move(findings_));
}

void RangeSurvey::ask_candidates() {
  const Contact& own = parts_.overlay.self.contact();
  findings_.willing.clear();
  std::size_t hoped_for = 0;
  bool any_leaving = false;
  for (std::size_t i = 0; i <= candidates_.size() && hoped_for < full_copies; ++i) {
    Holder holder = holder_at(i == 0 ? own : candidates_[i - 1]);
    ask(holder);
    const auto standing = findings_.standings.find(holder.peer);
    if (pending_.contains(holder.peer)) ++hoped_for;
    if (standing == findings_.standings.end()) continue;
    any_leaving = any_leaving || standing->second.leaving;
    if (!standing->second.willing()) continue;
    holder.disk = standing->second.disk;
    findings_.willing.push_back(std::move(holder));
    ++hoped_for;
  }
  if (hoped_for == full_copies || !any_leaving || all_listed_) return;
  // More may be leaving together than a successor list holds.
  all_listed_ = true;
  std::vector<Contact> others = parts_.super_peers.all();
  std::ranges::sort(others, {}, [&](const Contact& each) { return distance(own.ring_id, each.ring_id); });
  for (Contact& each : others) {
    if (each.id != own.id && !contains(candidates_, each.id)) candidates_.push_back(std::move(each));
  }
  ask_candidates();
}

void RangeSurvey::ask_holders() {
  bool unknown = false;
  bool lacking = false;
  for (const RangePiece& piece : parts_.table.states().pieces(arc_)) {
    const Quorum quorum = findings_.quorum(piece.value, piece.range.first);
    for (const Holder& each : quorum.electorate()) ask(each);
    unknown = unknown || piece.value.sets.empty();
    lacking = lacking || !quorum.can_change();
  }
  const bool has_data = parts_.time.running();
  if (!pending_.empty() || !(has_data || found_)) return;
  if (lacking && has_data) {
    for (const Contact& each : parts_.overlay.ring.successors()) ask(holder_at(each));
  }
  if (unknown && !parts_.overlay.ring.owns(RingId{})) ask(RingId{}, PeerId::None);
}

void RangeSurvey::ask(const Holder& holder) {
  if (!asked_.contains(holder.peer)) ask(parts_.locator.find(holder), holder.peer);
}

void RangeSurvey::ask(Rpc::Addressee addressee, PeerId peer) {
  if (asked_.size() == max_asked || !asked_.insert(peer).second) return;
  pending_.insert(peer);
  wire::Compare question;
  wire::Survey& survey = *question.mutable_survey();
  survey.set_first(arc_.first.value);
  survey.set_last(arc_.last.value);
  survey.set_found(found_ && peer == PeerId::None);
  parts_.replica.standing(arc_).encode(*survey.mutable_standing());
  Rpc& rpc = parts_.overlay.rpc;
  rpc.ask<wire::Listing>(std::move(addressee), question, rpc.upkeep_timeout(), requests_,
                         [this, peer](const Result<wire::Listing>& answer) { on_answer(peer, answer); });
}

void RangeSurvey::on_answer(PeerId peer, const Result<wire::Listing>& answer) {
  const auto keep_alive = shared_from_this();
  const CancelScope::Token wanted = requests_.token();
  pending_.erase(peer);
  const auto standing = answer ? Standing::decode(answer->surveyed().standing()) : std::nullopt;
  if (standing) {
    findings_.standings[peer] = *standing;
    parts_.table.learn(standing->pieces);
  } else {
    findings_.absent.insert(peer);
  }
  if (answer && answer->has_refusal() && found_ && peer == PeerId::None)
    findings_.founding_failure = from_refusal(answer->refusal());
  if (answer && !answer->has_refusal() && !answer->has_surveyed()) {
    findings_.first_release.insert(peer);
    const Ring& ring = parts_.overlay.ring;
    const auto rank = std::ranges::find(candidates_, peer, &Contact::id) - candidates_.begin();
    const bool replica = contains(candidates_, peer) && std::cmp_less(rank + 1, full_copies);
    const bool predecessor = ring.predecessor() && ring.predecessor()->id == peer;
    if (replica || predecessor || (found_ && peer == PeerId::None)) findings_.first_release_near = true;
  }
  if (answer) parts_.time.hear(answer->time(), standing && !standing->upgrading);
  // Hearing of the first write makes the owner start over.
  if (!wanted.expired()) advance();
}

}  // namespace chordd
