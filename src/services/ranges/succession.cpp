#include "services/ranges/succession.hpp"

#include <algorithm>

#include "proto/spsa.pb.h"

namespace chordd {
namespace {

constexpr Duration succession_poll = 10ms;
constexpr Duration max_standstill = 30s;

}  // namespace

Succession::Succession(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                       AntiEntropy& anti_entropy, RangeTable& table, Replica& replica, HolderLocator& locator,
                       RangeKeeper& keeper, RangeReporter& reporter)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      anti_entropy_(anti_entropy),
      table_(table),
      replica_(replica),
      locator_(locator),
      keeper_(keeper),
      reporter_(reporter),
      timer_(env_.clock, [this] { poll(); }) {}

void Succession::begin(bool promote) {
  // A step-down that begins during a shutdown must not take its promotions away.
  may_promote_ = promote || (may_promote_ && under_way());
  if (under_way()) return;
  replica_.leaving = true;
  step_ = Step::Done;
  if (local_store_.empty() && !(time_.running() && overlay_.ring.member())) return;
  step_ = Step::MovingRanges;
  begun_ = last_progress_ = env_.now();
  held_ = table_.bound_ranges();
  promoted_.clear();
  failed_heirs_.clear();
  replica_.promoting = may_promote_ && !candidates().empty();
  keeper_.review_soon();
  reporter_.report_soon();
  timer_.soon();
}

void Succession::cancel() {
  if (step_ == Step::Staying) return;
  step_ = Step::Staying;
  replica_.leaving = replica_.promoting = false;
  copy_.reset();
  timer_.cancel();
  keeper_.review_soon();
  reporter_.report_soon();
}

bool Succession::nobody_stays() const {
  const Findings& findings = keeper_.findings();
  // Super peers of release 0.1 stay without being willing.
  return step_ != Step::Staying && keeper_.surveyed() && findings.willing.empty() &&
         !findings.first_release_near;
}

void Succession::poll() {
  if (records_moved_ != env_.counters.records_repaired) {
    records_moved_ = env_.counters.records_repaired;
    last_progress_ = env_.now();
  }
  const TimePoint progress =
      std::max({last_progress_, reporter_.last_movement(), overlay_.rpc.last_progress()});
  if (!overlay_.self.location() || env_.now() - begun_ >= limits::max_hand_over) return finish(false);
  timer_.after(succession_poll);
  const bool standstill = env_.now() - progress >= max_standstill;
  if (step_ == Step::CopyingTheRest) {
    if (standstill) finish(false);
    return;
  }
  promote_heirs();
  const bool own_arc_moves =
      overlay_.ring.member() && keeper_.outlook(keeper_.arc()) == wire::Surveyed::MOVING;
  // That nobody stays is not believed at once: another leaver may be about to promote its edge peers.
  const bool heirs_may_come =
      !overlay_.ring.alone() &&
      env_.now() < std::max(begun_, reporter_.last_movement()) + 2 * overlay_.rpc.rto();
  const bool holds = !table_.bound_ranges().empty() && (!reporter_.at_rest() || heirs_may_come);
  if (own_arc_moves) last_progress_ = env_.now();
  if (!standstill && (own_arc_moves || holds || replica_.promoting)) return;
  step_ = Step::CopyingTheRest;
  last_progress_ = env_.now();
  local_store_.write({}, [this](const auto&) { copy_the_rest(); });
}

void Succession::promote_heirs() {
  const Findings& findings = keeper_.findings();
  const auto own = findings.standings.find(overlay_.self.id());
  // Not before it is known who else is leaving. Others wait for the promotions, so that must not take for
  // ever.
  if (!may_promote_ ||
      (overlay_.ring.member() && (own == findings.standings.end() || !own->second.leaving))) {
    if (env_.now() - begun_ >= max_standstill) replica_.promoting = false;
    return;
  }
  const auto expected = [&](const auto& entry) {
    const auto& [peer, until] = entry;
    const PeerLinkState* remote = overlay_.links.linked(peer);
    return env_.now() < until && remote != nullptr && (remote->super || overlay_.edge_peers.has(peer)) &&
           !(findings.standings.contains(peer) && findings.standings.at(peer).in_ring);
  };
  auto coming = static_cast<std::size_t>(std::ranges::count_if(promoted_, expected));
  // Super peers of release 0.1 are never willing, but they stay, and are given the records.
  const auto of_first_release = [&](const Contact& each) { return findings.first_release.contains(each.id); };
  const std::size_t staying = findings.willing.size() + static_cast<std::size_t>(std::ranges::count_if(
                                                            overlay_.ring.successors(), of_first_release));
  for (const PeerId peer : staying + coming < full_copies ? candidates() : std::vector<PeerId>()) {
    if (staying + coming >= full_copies || promoted_.contains(peer)) continue;
    env_.log.info("promoting {}, to take over data", overlay_.edge_peers.all().at(peer).contact.name.text());
    overlay_.links.send(peer, wire::Promote());
    promoted_[peer] = env_.now() + 2 * overlay_.rpc.upkeep_timeout();
    ++coming;
  }
  const bool promoting = coming > 0 && staying < full_copies;
  if (replica_.promoting != promoting) {
    replica_.promoting = promoting;
    keeper_.review_soon();
  }
}

std::vector<KeyRange> Succession::the_rest() const {
  RangeMap<bool> handed_over;
  for (const RingRange range : held_) handed_over.assign(range, true);
  for (const RingRange range : table_.bound_ranges()) handed_over.assign(range, false);
  std::vector<KeyRange> ranges;
  for (const auto& [range, done] : handed_over.pieces(whole_ring)) {
    if (!done && !env_.disk.scan(keys_of(range), 1, false).empty()) ranges.push_back(keys_of(range));
  }
  return ranges;
}

std::optional<Holder> Succession::choose_heir() const {
  const Findings& findings = keeper_.findings();
  std::vector<Holder> heirs = findings.willing;
  // Peers of release 0.1 do not say whether they stay, and the first replica must be the heir of their kind.
  if (findings.first_release_near && !anti_entropy_.replicas().empty())
    heirs.insert(heirs.begin(), holder_at(anti_entropy_.replicas().front()));
  for (const Contact& each : overlay_.ring.successors()) {
    if (findings.absent.contains(each.id) && overlay_.links.usable(each)) heirs.push_back(holder_at(each));
  }
  if (const auto& super_peer = overlay_.uplink.super_peer()) heirs.push_back(holder_at(*super_peer));
  const auto heir =
      std::ranges::find_if(heirs, [&](const Holder& each) { return !failed_heirs_.contains(each.peer); });
  return heir == heirs.end() ? std::nullopt : std::optional(*heir);
}

void Succession::copy_the_rest() {
  if (step_ != Step::CopyingTheRest) return;
  std::vector<KeyRange> ranges = the_rest();
  const std::optional<Holder> heir = choose_heir();
  if (ranges.empty() || !heir) return finish(ranges.empty());
  copy_ = RangeSync::start(
      overlay_, local_store_, time_,
      {.partner = locator_.find(*heir), .ranges = std::move(ranges), .push = true, .bequest = true},
      [this, peer = heir->peer](const auto& outcome) { on_copied(peer, outcome); });
}

void Succession::on_copied(PeerId heir, const Result<RangeSync::Outcome>& outcome) {
  if (outcome && !outcome->incomplete) return finish(true);
  // It may have begun to leave too, so that another must be found, or promoted.
  failed_heirs_.insert(heir);
  copy_.reset();
  step_ = Step::MovingRanges;
  keeper_.review_soon();
}

void Succession::finish(bool complete) {
  if (!complete && !local_store_.empty()) {
    if (keeper_.findings().willing.empty()) {
      env_.log.info("no super peer stays to take this peer's data over; it stays on this disk");
    } else {
      env_.log.warning("not all of this peer's data was taken over; it stays on this disk");
    }
  }
  step_ = Step::Done;
  replica_.promoting = false;
  copy_.reset();
  timer_.cancel();
}

}  // namespace chordd
