#include "services/membership/membership.hpp"

#include <algorithm>
#include "core/gather.hpp"
#include "core/invariant.hpp"
#include "core/text.hpp"
#include "core/timing.hpp"
#include "overlay/find_twin.hpp"
#include "services/nat/dial_back.hpp"

namespace chordd {
namespace {

/// How long a peer that is likely to enter the ring does without a super peer in the meantime.
constexpr Duration entry_grace = 1s;
/// How long it stays out of the ring after giving up.
constexpr Backoff::Rule hold_rule{10s, 30min, 3};
/// Being turned away by an owner that it has reached is mere contention, and so earns it more time; but only
/// so often.
constexpr int max_waits_renewed = 20;
constexpr std::size_t narrower_probed = 3;
constexpr Backoff::Rule entry_rule{50ms, 2s, 1.25};
/// After a super peer has not answered the request to dial back.
constexpr Duration unanswered_check_pause = 500ms;

/// Whether or not they can be reached.
std::vector<Contact> super_peers_told_of(const Uplink& uplink, const std::vector<Contact>& offered) {
  if (!uplink.super_peer()) return offered;
  std::vector<Contact> contacts = uplink.alternatives();
  contacts.insert(contacts.begin(), *uplink.super_peer());
  return contacts;
}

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
  if (env_.identity.is_new()) twin_check_ = TwinCheck::Done;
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
    if (overlay_.self.location()) return offer_.super_peers.clear();
    // Whatever was in the way, the ring may need this peer now.
    ring_obstacle_.clear();
    held_until_ = TimePoint::min();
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
  twin_search_.cancel();
  if (twin_check_ == TwinCheck::UnderWay || overlay_.links.twins().problem()) twin_check_ = TwinCheck::Due;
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
  const bool given_up = !ring_obstacle_.empty() && !overlay_.ring.member() && overlay_.uplink.super_peer();
  return given_up || has_its_role();
}

bool Membership::has_its_role() const {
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
  if (!has_its_role()) return give_up_ring("the super peer before its place in the ring cannot reach it");
  advice_.promoted = false;
  persistent_state_.set_super(false);
  advice_.heard = true;
  leave_ring(State::Outside);
}

std::string Membership::role_reason() const {
  const bool pinned = env_.settings.role != RoleSetting::Auto;
  if (overlay_.links.twins().problem()) return "another peer has its identity";
  if (!running()) return "it has left the network";
  if (overlay_.ring.member() && !has_its_role()) return "it is in the ring, and waits for a predecessor";
  if (!ring_obstacle_.empty()) return "it stays out of the ring for now: " + ring_obstacle_;
  if (overlay_.roster.is_limited(overlay_.self.id()) && settled()) return "it is a limited member";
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

std::optional<Error> Membership::trouble() const {
  if (offer_.super_peers.empty() || !ways_in().empty()) return std::nullopt;
  const Contact& first = offer_.super_peers.front();
  return make_error(ErrorCode::NotConnected,
                    "it has found the network, but can reach none of its super peers, such as {} at {}",
                    quote(first.name.text()), first.address_text());
}

void Membership::watch_deadline() {
  const bool member = state_ == State::InRing;
  if (member && overlay_.ring.predecessor()) hold_backoff_.reset();
  if (env_.now() < held_until_) wait_until(held_until_);
  if (!running() || !overlay_.self.location() || has_its_role() || env_.now() < held_until_) {
    unsettled_since_ = never;
    waits_renewed_ = 0;
    return;
  }
  unsettled_since_ = std::min(unsettled_since_, env_.now());
  const TimePoint deadline = unsettled_since_ +
                             (member ? timing::predecessor_deadline : timing::role_deadline) +
                             4 * overlay_.rpc.rto();
  if (env_.now() < deadline) return wait_until(deadline);
  unsettled_since_ = never;
  review_timer_.soon();
  if (member) return isolated();
  if (reachability_.verdict() != true)
    return give_up_ring("no super peer has told it whether it can be dialled");
  if (!wants_super()) return note_advice();
  give_up_ring("it cannot reach the super peers at its place in the ring");
}

void Membership::give_up_ring(std::string obstacle) {
  if (obstacle != ring_obstacle_) env_.log.warning("staying out of the ring, as an edge peer: {}", obstacle);
  advice_.promoted = false;
  advice_.heard = true;
  persistent_state_.set_super(false);
  leave_ring(State::Outside);
  ring_obstacle_ = std::move(obstacle);
  held_until_ = env_.now() + env_.random.jitter(hold_backoff_.grow(hold_rule));
  review_timer_.soon();
}

/// Without an answer it goes on all the same, and IdentityLease looks again once it is in.
void Membership::check_for_twin(const Contact& helper) {
  twin_check_ = TwinCheck::UnderWay;
  find_twin(overlay_, helper, 500ms + 2 * overlay_.rpc.rto(), twin_search_,
            [this](const Result<void>& searched) {
              const bool helper_gone = !searched && searched.error().code == ErrorCode::Unreachable;
              twin_check_ = helper_gone ? TwinCheck::Due : TwinCheck::Done;
              review_timer_.soon();
            });
}

void Membership::on_found(const std::vector<Contact>& super_peers) {
  if (ways_in().empty()) offer_.since = env_.now();
  offer_.super_peers = super_peers;
  offer_.attach_tried = false;
  review_timer_.soon();
}

std::vector<Contact> Membership::ways_in() const {
  std::vector<Contact> contacts = super_peers_told_of(overlay_.uplink, offer_.super_peers);
  std::erase_if(contacts, [&](const Contact& each) { return !overlay_.links.usable(each); });
  return contacts;
}

void Membership::review() {
  check_invariants();
  watch_deadline();
  changed();
  if (state_ == State::Stopped || state_ == State::InRing || overlay_.links.twins().problem()) return;
  const std::vector<Contact> super_peers = ways_in();
  if (super_peers.empty()) return consider_founding();

  if (twin_check_ == TwinCheck::Due) check_for_twin(super_peers.front());
  const bool may_take_place = twin_check_ == TwinCheck::Done;
  const bool hopeful = wants_super() && reachability_.verdict() != false && env_.now() >= held_until_;
  if (env_.now() < next_entry_) {
    wait_until(next_entry_);
  } else if (reachability_.check_due()) {
    reachability_.check(next_entry_ == TimePoint::min() ? super_peers.front()
                                                        : env_.random.pick(super_peers));
  } else if (hopeful && reachability_.verdict() == true && state_ == State::Outside && may_take_place) {
    enter(super_peers);
  }

  if (overlay_.uplink.super_peer() || overlay_.uplink.attaching() || offer_.attach_tried || !may_take_place)
    return;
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

/// Super peers whose addresses do not reach as far as this peer's may be on a private network of their own.
/// Returns a few of them, or none if this peer has dialled into such a network already.
std::vector<Contact> Membership::maybe_private(const std::vector<Contact>& super_peers) const {
  const std::vector<Address>& own = overlay_.self.contact().addresses;
  if (own.empty()) return {};
  const auto is_narrower = [&](const Address& address) { return address.scope() < own.front().scope(); };
  std::vector<Contact> narrower;
  for (const Contact& each : super_peers) {
    const PeerLinkState* remote = overlay_.links.linked(each.id);
    const bool dialled = remote != nullptr && remote->dialled;
    if (dialled && is_narrower(*remote->dialled)) return {};
    if (!dialled && !each.addresses.empty() && is_narrower(each.addresses.front())) narrower.push_back(each);
  }
  narrower.resize(std::min(narrower.size(), narrower_probed));
  return narrower;
}

void Membership::enter(const std::vector<Contact>& super_peers) {
  state_ = State::Locating;
  founded_ = false;
  // Those that it has failed to dial are no ways in, but they are the best evidence of a private network.
  const std::vector<Contact> narrower =
      maybe_private(super_peers_told_of(overlay_.uplink, offer_.super_peers));
  if (narrower.empty()) return choose_id(super_peers);
  std::size_t probes = 0;
  for (const Contact& each : narrower) probes += each.addresses.size();
  const auto on_probed = gather_answers(
      probes, false, [](bool& any, const Result<PeerId>& peer) { any = any || peer; },
      locating_.guard([this, super_peers, first = narrower.front()](bool any_reached) {
        if (any_reached) return choose_id(super_peers);
        give_up_ring(fmt::format("it cannot dial the super peers on a private network, such as {} at {}",
                                 quote(first.name.text()), first.address_text()));
      }));
  for (const Contact& each : narrower) {
    for (const Address& address : each.addresses)
      overlay_.links.link_sessions().probe(address, each.id, dial_back_timeout + overlay_.rpc.rto(),
                                           on_probed);
  }
}

void Membership::choose_id(const std::vector<Contact>& super_peers) {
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
    if (unsettled_since_ != never && waits_renewed_ < max_waits_renewed) {
      ++waits_renewed_;
      unsettled_since_ = env_.now();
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
  unsettled_since_ = never;
  ring_obstacle_.clear();
  // A founder has nobody to ask.
  twin_search_.cancel();
  twin_check_ = TwinCheck::Done;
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
