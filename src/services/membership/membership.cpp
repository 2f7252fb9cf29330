#include "services/membership/membership.hpp"

#include <algorithm>
#include "core/invariant.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

/// How long a peer that is likely to enter the ring does without a super peer in the meantime.
constexpr Duration entry_grace = 1s;
constexpr Backoff::Rule entry_rule{50ms, 2s, 1.25};
/// After a super peer has not answered the request to dial back.
constexpr Duration unanswered_check_pause = 500ms;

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
      next_entry_ = env_.now() + env_.random.jitter(unanswered_check_pause);
    if (answered && reachability_.verdict() == false) {
      advice_.promoted = false;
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
    if (overlay_.self.location()) offer_.super_peers.clear();
  });
}

void Membership::start() {
  if (running()) return;
  state_ = State::Outside;
  outside_since_ = env_.now();
  overlay_.links.link_sessions().reopen();
  bootstrap_.start();
  review_timer_.soon();
}

void Membership::stop() {
  offer_.super_peers.clear();
  bootstrap_.stop();
  leave_ring(State::Stopped);
  overlay_.uplink.detach();
}

void Membership::leave_ring(State next) {
  state_ = next;
  locating_.cancel();
  entry_timer_.cancel();
  overlay_.ring.leave();
}

void Membership::check_invariants() const {
  invariant((state_ == State::InRing) == overlay_.ring.member(),
            "a peer is InRing exactly while it is a member");
  invariant((state_ == State::Entering) == overlay_.ring.entering(),
            "a peer is Entering exactly while it asks for a place");
  invariant((state_ == State::Entering) == entry_timer_.running(),
            "an entry, and nothing else, has a deadline");
}

bool Membership::settled() const {
  if (overlay_.ring.member()) return overlay_.ring.alone() || overlay_.ring.predecessor();
  if (!overlay_.uplink.super_peer()) return false;
  return !may_be_super() || reachability_.verdict() == false || (!wants_super() && advice_.heard);
}

bool Membership::wants_super() const {
  if (env_.settings.role != RoleSetting::Auto) return env_.settings.role == RoleSetting::Super;
  return !env_.settings.spsa_enabled || advice_.promoted || persistent_state_.was_super();
}

void Membership::promote() {
  advice_.promoted = advice_.promoted || promotable();
  review_timer_.soon();
}

void Membership::note_advice() {
  if (!advice_.heard) {
    advice_.heard = true;
    review_timer_.soon();
  }
}

void Membership::step_down() {
  advice_.promoted = false;
  persistent_state_.set_super(false);
  advice_.heard = true;
  leave_ring(State::Outside);
}

std::string Membership::role_reason() const {
  const bool pinned = env_.settings.role != RoleSetting::Auto;
  if (!running()) return "it has left the network";
  if (pinned && (overlay_.ring.member() || (!may_be_super() && settled()))) return "its role is pinned";
  if (!may_be_super()) return "it has not found a super peer yet";
  if (overlay_.ring.member()) {
    if (advice_.promoted) return "the network needed another super peer, and promoted it";
    if (!env_.settings.spsa_enabled) return "other peers can dial it, and Chord-SPSA is off";
    return founded_ ? "it founded the ring, and has not stepped down"
                    : "it was a super peer before, and has not stepped down";
  }
  if (!overlay_.self.location() && advice_.heard)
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
  if (ways_in().empty()) offer_.since = env_.now();
  offer_.super_peers = super_peers;
  offer_.attach_tried = false;
  review_timer_.soon();
}

std::vector<Contact> Membership::ways_in() const {
  std::vector<Contact> contacts = offer_.super_peers;
  if (const auto& super_peer = overlay_.uplink.super_peer()) {
    contacts = overlay_.uplink.alternatives();
    contacts.insert(contacts.begin(), *super_peer);
  }
  std::erase_if(contacts, [&](const Contact& each) { return !overlay_.links.usable(each); });
  return contacts;
}

void Membership::review() {
  check_invariants();
  changed();
  if (state_ == State::Stopped || state_ == State::InRing) return;
  const std::vector<Contact> super_peers = ways_in();
  if (super_peers.empty()) return consider_founding();

  const bool hopeful = wants_super() && reachability_.verdict() != false;
  if (env_.now() < next_entry_) {
    wait_until(next_entry_);
  } else if (reachability_.check_due()) {
    reachability_.check(next_entry_ == TimePoint::min() ? super_peers.front()
                                                        : env_.random.pick(super_peers));
  } else if (hopeful && reachability_.verdict() == true && state_ == State::Outside) {
    enter(super_peers);
  }

  if (overlay_.uplink.super_peer() || overlay_.uplink.attaching() || offer_.attach_tried) return;
  const TimePoint attach_at = offer_.since + entry_grace + overlay_.rpc.rto();
  if (hopeful && env_.now() < attach_at) return wait_until(attach_at);
  offer_.attach_tried = true;
  overlay_.uplink.attach(super_peers);
}

/// Founding is safe even if another peer does the same, because rings merge. It is put off only to spare
/// that.
void Membership::consider_founding() {
  if (!may_found() || overlay_.uplink.super_peer() || state_ == State::Entering) return;
  if (bootstrap_.has_seeds()) {
    const bool bystander =
        !persistent_state_.was_super() && !bootstrap_.waits_for_itself() && !advice_.reserve;
    if (bystander && !(promotable() && advice_.heard)) return;
    if (const auto trouble = bootstrap_.trouble(); trouble && trouble->code == ErrorCode::Refused) return;
    const bool its_turn =
        !bystander && bootstrap_.exhausted() && bootstrap_.lowest_waiting() == overlay_.self.id();
    TimePoint due = outside_since_ + (its_turn ? timing::founding_grace : timing::founding_deadline);
    // An edge peer is outside whenever it changes super peers, which on slow links takes a while.
    if (advice_.heard && !its_turn)
      due += 4 * overlay_.rpc.rto() + (bystander ? timing::bystanders_wait : 0s);
    if (env_.now() < due) return wait_until(due);
  }
  reachability_.presume();
  founded_ = true;
  overlay_.ring.found();
}

void Membership::enter(const std::vector<Contact>& super_peers) {
  state_ = State::Locating;
  founded_ = false;
  if (!env_.settings.ring_pis || persistent_state_.placed() || asked_for_id_) return walk(super_peers);
  asked_for_id_ = true;
  id_allocator_.ask(super_peers.front(), locating_.guard([this, super_peers](std::optional<RingId> id) {
    if (id) {
      overlay_.self.set_ring_id(*id);
      persistent_state_.set_ring_id(*id);
    }
    walk(super_peers);
  }));
}

void Membership::walk(const std::vector<Contact>& super_peers) {
  const auto on_walked = [this](const Result<std::vector<Visit>>& visits) {
    if (!visits) {
      env_.log.debug("cannot enter the ring yet: {}", visits.error().message);
      return on_entry_failed();
    }
    state_ = State::Entering;
    entry_timer_.after(2 * overlay_.rpc.upkeep_timeout());
    overlay_.ring.enter(visits->back().contact);
  };
  overlay_.lookup.walk(overlay_.self.ring_id(), super_peers, 4 * overlay_.rpc.upkeep_timeout(),
                       locating_.guard(on_walked));
}

void Membership::on_entered() {
  state_ = State::InRing;
  locating_.cancel();
  entry_timer_.cancel();
  entry_backoff_.reset();
  persistent_state_.set_super(true);
  review_timer_.soon();
}

void Membership::on_entry_failed() {
  leave_ring(State::Outside);
  next_entry_ = env_.now() + env_.random.jitter(entry_backoff_.grow(entry_rule));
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
