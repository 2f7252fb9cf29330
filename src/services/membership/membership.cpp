#include "services/membership/membership.hpp"

#include <algorithm>
#include "core/timing.hpp"

namespace chordd {
namespace {

/// How long a peer that is likely to enter the ring does without a super peer in the meantime.
constexpr Duration entry_grace = 1s;
constexpr Duration reluctant_for = 2h;
constexpr Duration entry_backoff = 50ms;
constexpr int max_backoff_steps = 40;

}  // namespace

Membership::Membership(Overlay& overlay, PersistentState& persistent_state, Bootstrap& bootstrap,
                       Reachability& reachability, RingIdAllocator& id_allocator)
    : overlay_(overlay),
      env_(overlay.env),
      persistent_state_(persistent_state),
      bootstrap_(bootstrap),
      reachability_(reachability),
      id_allocator_(id_allocator),
      review_timer_(env_.clock, [this] { review(); }),
      entry_timer_(env_.clock, [this] { on_entry_failed(); }) {
  bootstrap.may_found = [this] { return may_found(); };
  bootstrap.found.connect([this](const std::vector<Contact>& super_peers) { on_found(super_peers); });
  bootstrap.progressed.connect([this] { review_timer_.soon(); });
  reachability.checked.connect([this](bool answered) {
    if (!answered && !reachability_.verdict())
      next_entry_ = env_.now() + env_.random.jitter(10 * entry_backoff);
    if (answered && reachability_.verdict() == false) {
      promoted_ = false;
      persistent_state_.set_super(false);
    }
    review_timer_.soon();
  });
  overlay.ring.entered.connect([this] { on_entered(); });
  overlay.ring.turned_away.connect([this] { on_entry_failed(); });
  overlay.ring.duplicate_id.connect([this] { on_duplicate_id(); });
  overlay.ring.changed.connect([this] { review_timer_.soon(); });
  overlay.uplink.changed.connect([this] { review_timer_.soon(); });
  overlay.self.moved.connect([this] {
    outside_since_ = env_.now();
    if (overlay_.self.location()) offered_.clear();
  });
}

void Membership::start() {
  if (running_) return;
  running_ = true;
  outside_since_ = env_.now();
  overlay_.links.link_sessions().reopen();
  bootstrap_.start();
  review_timer_.soon();
}

void Membership::stop() {
  running_ = false;
  offered_.clear();
  entry_timer_.cancel();
  bootstrap_.stop();
  overlay_.ring.leave();
  overlay_.uplink.detach();
}

bool Membership::settled() const {
  if (overlay_.ring.member()) return overlay_.ring.alone() || overlay_.ring.predecessor();
  if (!overlay_.uplink.super_peer()) return false;
  return !may_be_super() || reachability_.verdict() == false || (!wants_super() && advised_);
}

bool Membership::wants_super() const {
  if (env_.settings.role != RoleSetting::Auto) return env_.settings.role == RoleSetting::Super;
  return !env_.settings.spsa_enabled || promoted_ || persistent_state_.was_super();
}

void Membership::promote() {
  promoted_ = promoted_ || promotable();
  review_timer_.soon();
}

void Membership::note_advice() {
  if (!advised_) {
    advised_ = true;
    review_timer_.soon();
  }
}

void Membership::step_down() {
  promoted_ = false;
  persistent_state_.set_super(false);
  reluctant_until_ = env_.now() + reluctant_for;
  advised_ = true;
  overlay_.ring.leave();
}

std::string Membership::role_reason() const {
  const bool pinned = env_.settings.role != RoleSetting::Auto;
  if (!running_) return "it has left the network";
  if (pinned && (overlay_.ring.member() || (!may_be_super() && settled()))) return "its role is pinned";
  if (!may_be_super()) return "it has not found a super peer yet";
  if (overlay_.ring.member()) {
    if (promoted_) return "the network needed another super peer, and promoted it";
    if (!env_.settings.spsa_enabled) return "other peers can dial it, and Chord-SPSA is off";
    return founded_ ? "it founded the ring, and has not stepped down"
                    : "it was a super peer before, and has not stepped down";
  }
  if (!overlay_.self.location() && advised_)
    return "it has lost its super peer, and is looking for another or rebuilding the ring";
  if (reachability_.verdict() == false) {
    return (pinned ? "it is pinned as a super peer but stays out of the ring: " : "") +
           reachability_.obstacle();
  }
  if (reachability_.verdict() == true && wants_super()) return "it is entering the ring";
  if (reachability_.verdict() == true && overlay_.uplink.super_peer())
    return "others can dial it, but there are enough super peers";
  return ways_in().empty() ? "it has not found a network yet"
                           : "it is finding out whether others can dial it";
}

void Membership::on_found(const std::vector<Contact>& super_peers) {
  if (ways_in().empty()) offered_at_ = env_.now();
  offered_ = super_peers;
  attach_tried_ = false;
  review_timer_.soon();
}

std::vector<Contact> Membership::ways_in() const {
  std::vector<Contact> contacts = offered_;
  if (const auto& super_peer = overlay_.uplink.super_peer()) {
    contacts = overlay_.uplink.alternatives();
    contacts.insert(contacts.begin(), *super_peer);
  }
  std::erase_if(contacts, [&](const Contact& each) { return !overlay_.links.usable(each); });
  return contacts;
}

void Membership::review() {
  changed();
  if (!running_ || overlay_.ring.member()) return;
  const std::vector<Contact> super_peers = ways_in();
  if (super_peers.empty()) return consider_founding();

  const bool hopeful = wants_super() && reachability_.verdict() != false;
  if (env_.now() < next_entry_) {
    wait_until(next_entry_);
  } else if (reachability_.check_due()) {
    reachability_.check(next_entry_ == TimePoint::min() ? super_peers.front()
                                                        : env_.random.pick(super_peers));
  } else if (hopeful && reachability_.verdict() == true && !walking_ && !overlay_.ring.entering()) {
    enter(super_peers);
  }

  if (overlay_.uplink.super_peer() || overlay_.uplink.attaching() || attach_tried_) return;
  const TimePoint attach_at = offered_at_ + entry_grace + overlay_.rpc.rto();
  if (hopeful && env_.now() < attach_at) return wait_until(attach_at);
  attach_tried_ = true;
  overlay_.uplink.attach(super_peers);
}

/// Founding is safe even if another peer does the same, because rings merge. It is put off only to spare
/// that.
void Membership::consider_founding() {
  if (!may_found() || overlay_.uplink.super_peer() || overlay_.ring.entering()) return;
  if (bootstrap_.has_seeds()) {
    const bool bystander = !persistent_state_.was_super() && !bootstrap_.waits_for_itself() && !reserve_;
    if (bystander && !(promotable() && advised_)) return;
    if (const auto trouble = bootstrap_.trouble(); trouble && trouble->code == ErrorCode::Refused) return;
    const bool its_turn =
        !bystander && bootstrap_.exhausted() && bootstrap_.lowest_waiting() == overlay_.self.id();
    TimePoint due = outside_since_ + (its_turn ? timing::founding_grace : timing::founding_deadline);
    // An edge peer is outside whenever it changes super peers, which on slow links takes a while.
    if (advised_ && !its_turn) due += 4 * overlay_.rpc.rto() + (bystander ? timing::bystanders_wait : 0s);
    if (env_.now() < due) return wait_until(due);
  }
  reachability_.presume();
  founded_ = true;
  overlay_.ring.found();
}

void Membership::enter(const std::vector<Contact>& super_peers) {
  walking_ = true;
  founded_ = false;
  if (!env_.settings.ring_pis || persistent_state_.placed() || asked_place_) return walk(super_peers);
  asked_place_ = true;
  id_allocator_.ask(super_peers.front(), [this, super_peers](std::optional<RingId> id) {
    if (id && !overlay_.self.super()) {
      overlay_.self.set_ring_id(*id);
      persistent_state_.set_ring_id(*id);
    }
    walk(super_peers);
  });
}

void Membership::walk(const std::vector<Contact>& super_peers) {
  const RingId id = overlay_.self.ring_id();
  overlay_.lookup.walk(id, super_peers, 4 * overlay_.rpc.upkeep_timeout(), [this, id](const auto& visits) {
    walking_ = false;
    if (!visits) env_.log.debug("cannot enter the ring yet: {}", visits.error().message);
    if (!running_ || overlay_.ring.member()) return;
    if (!visits || id != overlay_.self.ring_id()) return on_entry_failed();
    entry_timer_.after(2 * overlay_.rpc.upkeep_timeout());
    overlay_.ring.enter(visits->back().contact);
  });
}

void Membership::on_entered() {
  entry_timer_.cancel();
  failed_entries_ = 0;
  persistent_state_.set_super(true);
  review_timer_.soon();
}

void Membership::on_entry_failed() {
  entry_timer_.cancel();
  overlay_.ring.leave();
  failed_entries_ = std::min(failed_entries_ + 1, max_backoff_steps);
  next_entry_ = env_.now() + env_.random.jitter(failed_entries_ * entry_backoff);
  review_timer_.soon();
}

void Membership::on_duplicate_id() {
  const RingId fresh{env_.random.next()};
  env_.log.warning("another peer has the ring ID {}; taking {} instead", overlay_.self.ring_id().hex(),
                   fresh.hex());
  const std::vector<Contact> successors = overlay_.ring.successors();
  on_entry_failed();
  overlay_.self.set_ring_id(fresh);
  persistent_state_.set_ring_id(fresh);
  if (!successors.empty()) on_found(successors);
}

}  // namespace chordd
