#include "services/selection/super_peer_selector.hpp"

#include <algorithm>

#include "core/timing.hpp"
#include "services/selection/spsa_rules.hpp"

namespace chordd {
namespace {

constexpr Duration first_round_pause = 3s;
/// The longest pause while there is something to learn.
constexpr Duration learning_pause = 50s;
/// Once an edge peer has stayed so long, it takes so many times the usual margin to move it. Without that,
/// drifting coordinates keep peers moving; `proximity` with measured delays shows it.
constexpr Duration settled_after = 12min;
constexpr double settled_inertia = 4;
/// How long a super peer is left alone once it has been asked, or could not be measured. Without that, one
/// that is stepping down is asked again after each refusal; `chaos` shows it.
constexpr Duration shunned_for = 10min;
constexpr std::size_t max_near = 8;
constexpr std::size_t max_reserves = 8;

}  // namespace

SuperPeerSelector::SuperPeerSelector(Overlay& overlay, Membership& membership, Reachability& reachability,
                                     KnownPeers& known_peers)
    : overlay_(overlay),
      env_(overlay.env),
      membership_(membership),
      reachability_(reachability),
      known_peers_(known_peers),
      started_(env_.now()),
      round_timer_(env_.clock, [this] { begin_round(); }),
      report_timer_(env_.clock, [this] { begin_round(); }) {
  overlay.links.on(this, &SuperPeerSelector::on_promote);
  overlay.links.on(this, &SuperPeerSelector::on_move_to);
  overlay.uplink.changed.connect([this] { on_uplink_changed(); });
  overlay.ring.changed.connect([this] {
    if (overlay_.ring.member()) return;
    backoff_.reset();  // It has stepped down, and starts afresh.
    report_timer_.soon();
  });
  membership.changed.connect([this] {
    if (membership_.promotable() != reported_candidate_) report_timer_.within(first_round_pause);
  });
  reachability.checked.connect([this](bool answered) {
    if (answered && (membership_.awaits_advice() || membership_.promotable() != reported_candidate_))
      report_timer_.soon();
  });
}

bool SuperPeerSelector::from_super_peer(const Contact& from) const {
  return from.id == super_peer_ && !overlay_.ring.member();
}

void SuperPeerSelector::on_uplink_changed() {
  const auto& super_peer = overlay_.uplink.super_peer();
  const PeerId current = super_peer ? super_peer->id : PeerId::None;
  if (current == super_peer_) {
    // A small ring has changed, perhaps by promoting the reserves.
    if (super_peer && overlay_.uplink.alternatives().size() < 2 * env_.settings.spsa_min_super_peers)
      report_timer_.within(first_round_pause / 6);
    return;
  }
  super_peer_ = current;
  attached_at_ = env_.now();
  if (super_peer) report_timer_.soon();
}

wire::Report SuperPeerSelector::report() const {
  wire::Report message;
  overlay_.vivaldi.coordinate().encode(*message.mutable_coordinate());
  if (membership_.promotable()) overlay_.self.contact().encode(*message.mutable_candidate());
  message.set_uptime_s(static_cast<std::uint32_t>((env_.now() - started_) / 1s));
  for (const auto& [peer, landmark] : overlay_.vivaldi.landmarks()) message.add_landmarks(raw(peer));
  message.set_reserves_digest(reserves_digest_);
  return message;
}

void SuperPeerSelector::begin_round() {
  const auto& super_peer = overlay_.uplink.super_peer();
  if (!super_peer || overlay_.ring.member()) return;
  reported_candidate_ = membership_.promotable();
  const bool decided = reachability_.verdict().has_value();
  overlay_.rpc.ask<wire::Advice>(*super_peer, report(), overlay_.rpc.upkeep_timeout(),
                                 [=, this](const auto& advice) {
                                   // A Promote that this report brought about has come before the
                                   // answer.
                                   if (decided) membership_.note_advice();
                                   if (advice) {
                                     on_advice(*advice);
                                   } else {
                                     end_round(true);
                                   }
                                 });
}

void SuperPeerSelector::on_advice(const wire::Advice& advice) {
  if (reserves_digest_ != advice.reserves_digest()) {
    reserves_digest_ = advice.reserves_digest();
    const std::vector<Contact> reserves = decode_contacts(advice.reserves(), max_reserves);
    membership_.set_reserve(contains(reserves, overlay_.self.id()));
    known_peers_.remember_reserves(reserves);
  }
  near_.clear();
  for (const wire::Advice::Peer& each : advice.near()) {
    auto contact = Contact::decode(each.contact());
    const auto coordinate = Coordinate::decode(each.coordinate());
    if (contact && coordinate && near_.size() < max_near) near_.push_back({std::move(*contact), *coordinate});
  }
  for (const wire::Advice::Landmark& each : advice.landmarks()) {
    if (const auto coordinate = Coordinate::decode(each.coordinate()))
      overlay_.vivaldi.update(PeerId{each.peer_id()}, *coordinate);
  }
  overlay_.vivaldi.relax();
  if (in_round_) return;
  const auto next = env_.settings.vivaldi_enabled ? worth_measuring(advice) : std::nullopt;
  if (!next) return end_round(false);
  in_round_ = true;
  overlay_.vivaldi.measure(
      *next, [this, peer = next->id, is_new = overlay_.vivaldi.landmark(next->id) == nullptr](bool measured) {
        if (!measured) shunned_[peer] = env_.now() + shunned_for;
        in_round_ = false;
        end_round(measured && is_new);
      });
}

/// The present super peer; then, turn about with a sample for the coordinate, any that might be nearer.
std::optional<Contact> SuperPeerSelector::worth_measuring(const wire::Advice& advice) const {
  const Vivaldi& vivaldi = overlay_.vivaldi;
  const auto stale = [&](PeerId peer) {
    if (shunned_.contains(peer) && vivaldi.landmark(peer) == nullptr) return false;
    return vivaldi.landmark(peer) == nullptr ||
           env_.now() - vivaldi.landmark(peer)->measured > timing::measurement_good_for;
  };
  const auto& super_peer = overlay_.uplink.super_peer();
  if (!super_peer) return std::nullopt;
  if (stale(super_peer->id)) return super_peer;
  if (round_timer_.running()) return std::nullopt;  // A report out of turn.
  auto sample = Contact::decode(advice.sample());
  if (sample && (sample->id == overlay_.self.id() || !stale(sample->id))) sample.reset();
  if (sample && vivaldi.landmarks().size() % 2 == 1) return sample;
  for (const Candidate& candidate : near_) {
    if (stale(candidate.contact.id) && overlay_.links.usable(candidate.contact)) return candidate.contact;
  }
  return sample;
}

void SuperPeerSelector::end_round(bool learnt) {
  reconsider();
  if (round_timer_.running()) return;
  const bool learning = learnt && overlay_.vivaldi.landmarks().size() < VivaldiModel::max_landmarks * 3 / 4;
  backoff_.grow({first_round_pause, learning ? learning_pause : timing::selection_resting_pause, 3});
  round_timer_.within(env_.random.jitter(backoff_.pause()));
}

std::optional<double> SuperPeerSelector::cost_ms(PeerId super_peer) const {
  const VivaldiModel::Landmark* landmark = overlay_.vivaldi.landmark(super_peer);
  if (landmark == nullptr) return std::nullopt;
  // A busy moment can spoil one measurement; the keep-alives of an open link are a second opinion.
  const PeerLinkState* remote = overlay_.links.linked(super_peer);
  const bool watched = remote != nullptr && remote->failure_detector.rtt.measured();
  const double rtt_ms =
      std::min(landmark->rtt_ms(), watched ? in_ms(remote->failure_detector.rtt.smoothed()) : HUGE_VAL);
  // Its access link is crossed again on the way onward.
  return rtt_ms + landmark->coordinate.height;
}

void SuperPeerSelector::reconsider() {
  if (super_peer_ == PeerId::None || overlay_.ring.member() || overlay_.uplink.attaching()) return;
  std::erase_if(shunned_, [&](const auto& entry) { return entry.second <= env_.now(); });
  std::erase_if(near_, [&](const Candidate& each) {
    return each.contact.id == super_peer_ || !overlay_.links.usable(each.contact);
  });
  std::ranges::stable_sort(
      near_, {}, [&](const Candidate& each) { return cost_ms(each.contact.id).value_or(HUGE_VAL); });
  if (near_.empty()) return;

  const auto present = cost_ms(super_peer_);
  const auto open =
      std::ranges::find_if(near_, [&](const Candidate& each) { return !shunned_.contains(each.contact.id); });
  const auto best = open == near_.end() ? std::nullopt : cost_ms(open->contact.id);
  const double inertia = env_.now() - attached_at_ > settled_after ? settled_inertia : 1;
  if (present && best && *best < *present - inertia * move_margin_ms(*present)) {
    env_.log.info("moving to {}, which costs {:.1f} ms instead of {:.1f}", open->contact.name.text(), *best,
                  *present);
    shunned_[open->contact.id] = env_.now() + shunned_for;
    return overlay_.uplink.move_to(open->contact);
  }
  // A standby that is about as good as the best is left alone.
  const auto& standby = overlay_.uplink.standby();
  const double least = cost_ms(near_.front().contact.id).value_or(HUGE_VAL);
  if (!standby || cost_ms(standby->id).value_or(HUGE_VAL) > least + move_margin_ms(least)) {
    overlay_.uplink.set_standby(near_.front().contact);
  }
}

void SuperPeerSelector::on_promote(const Contact& from, const wire::Promote& /*message*/) {
  if (from_super_peer(from)) membership_.promote();
}

void SuperPeerSelector::on_move_to(const Contact& from, const wire::MoveTo& message) {
  const auto contact = Contact::decode(message.contact());
  if (!contact || !from_super_peer(from)) return;
  if (message.insist() || !env_.settings.vivaldi_enabled) return overlay_.uplink.move_to(*contact);
  overlay_.vivaldi.measure(*contact, [this, contact, sender = from.id](bool measured) {
    if (!measured || super_peer_ != sender || overlay_.ring.member()) return;
    // Within half the margin, so that it will not want to come back.
    const double present = cost_ms(super_peer_).value_or(HUGE_VAL);
    if (cost_ms(contact->id).value_or(HUGE_VAL) <= present + move_margin_ms(present) / 2)
      overlay_.uplink.move_to(*contact);
  });
}

}  // namespace chordd
