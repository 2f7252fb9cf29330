#include "services/discovery/bootstrap.hpp"

#include <algorithm>
#include <cmath>

namespace chordd {
namespace {

constexpr std::size_t super_peers_offered = 4;
constexpr std::size_t max_askers = 1024;
constexpr int max_dials_per_seed = 4;

// While cut off.
constexpr Backoff::Rule seed_backoff{100ms, 5s, 1.5};
constexpr std::size_t tries_per_round = 4;
/// Seeds beyond the first few are less likely, and are backed off for longer.
constexpr std::size_t likely_seeds = 8;
constexpr int unlikely_factor = 6;

// While connected.
constexpr Backoff::Rule probe_rule{250ms, 10s, 1.5};
constexpr Duration bootstrap_recheck = 15s;
constexpr std::size_t recently_missed = 4;
/// Every so many probes go to a seed that is not missed, in case the ring has split unnoticed.
constexpr std::size_t spot_check_every = 30;

Seed* least_recently_tried(const std::vector<Seed*>& seeds) {
  return seeds.empty() ? nullptr : *std::ranges::min_element(seeds, {}, &Seed::last_try);
}

}  // namespace

Bootstrap::Bootstrap(Overlay& overlay, KnownPeers& known)
    : overlay_(overlay), env_(overlay.env), known_(known), timer_(env_.clock, [this] {
        if (!running_) return;
        if (eager()) return follow_due();
        probe();
      }) {
  overlay.links.on(this, &Bootstrap::on_ask);
  overlay.links.on(this, &Bootstrap::on_way_in);
  overlay.links.lost.connect([this](PeerId peer) { on_lost(peer); });
  overlay.self.moved.connect([this] { on_moved(); });
  overlay.ring.changed.connect([this] {
    if (overlay_.ring.alone()) retry_soon();
  });
}

void Bootstrap::start() {
  running_ = true;
  for (Seed& seed : known_.seeds()) {
    seed.tries = 0;
    seed.next_try = env_.now();
  }
  timer_.soon();
}

void Bootstrap::stop() {
  running_ = false;
  askers_.clear();
}

const Seed& Bootstrap::add(const Address& address) {
  Seed& seed = known_.add_bootstrap(address);
  seed.confirm();
  seed.contact = {};
  seed.missing = env_.now();
  follow(seed);
  retry_soon();
  return seed;
}

bool Bootstrap::eager() const {
  return overlay_.ring.alone() || !overlay_.self.location();
}

void Bootstrap::retry_soon() {
  probe_backoff_.reset(probe_rule.first);
  timer_.within(eager() ? seed_backoff.first : probe_backoff_.pause());
}

void Bootstrap::follow(Seed& seed) {
  seed.last_try = env_.now();
  seed.next_try = env_.now() + env_.random.jitter(seed_backoff.after(std::min(seed.tries, 20)));
  ++seed.tries;
  const bool linked = overlay_.links.linked(seed.contact.id) != nullptr;
  if (!seed.bootstrap || linked) {
    overlay_.links.send(seed.contact, wire::AskWayIn());
    return;
  }
  // An earlier dial may hang on a path that has since healed, so it is not waited for.
  if (seed.dials > 0) seed.next_try += seed.dials * 1s;
  if (seed.dials == max_dials_per_seed) return;
  ++seed.dials;
  overlay_.links.link_sessions().dial(*seed.bootstrap,
                                      [this, &seed](const auto& peer) { on_dialled(seed, peer); });
}

void Bootstrap::follow_due() {
  std::vector<Seed*> due;
  TimePoint next = never;
  std::size_t rank = 0;
  for (Seed& seed : known_.seeds()) {
    TimePoint time = seed.next_try;
    if (++rank > likely_seeds && !seed.bootstrap && seed.tries > 0) {
      time += (unlikely_factor - 1) * (seed.next_try - seed.last_try);
    }
    if (time <= env_.now()) due.push_back(&seed);
    next = std::min(next, time);
  }
  // Bootstrap addresses first; of the rest, those that have had the fewest turns.
  std::ranges::stable_sort(due, {}, [](const Seed* seed) { return seed->bootstrap ? -1 : seed->tries; });
  // The first try is usually enough.
  const bool first =
      std::ranges::all_of(known_.seeds(), [](const Seed& seed) { return seed.last_try == TimePoint::min(); });
  for (std::size_t i = 0; i < std::min(due.size(), first ? 1 : tries_per_round); ++i) follow(*due[i]);
  timer_.by(std::max(next, env_.now() + seed_backoff.first + (first ? 5 : 1) * overlay_.links.typical_rtt()));
}

void Bootstrap::probe() {
  std::vector<Seed*> all;
  std::vector<Seed*> missed;
  for (Seed& seed : known_.seeds()) {
    if (seed.next_try > env_.now() || seed.contact.id == overlay_.self.id()) continue;
    if (seed.missing && listed(seed.contact.id) && !seed.bootstrap) seed.confirm();
    // An edge peer only sees to it that its bootstrap peers are in one network.
    // One peer of each ring keeps asking, in case they now lead to another.
    const bool recheck = overlay_.ring.owns(RingId{}) && env_.now() - bootstrap_recheck > seed.last_try;
    const bool unmet = seed.missing && (overlay_.ring.member() || seed.contact.id == PeerId::None);
    if (seed.bootstrap && (unmet || recheck)) follow(seed);
    if (!overlay_.ring.member()) continue;
    all.push_back(&seed);
    if (seed.missing && !seed.bootstrap) missed.push_back(&seed);
  }
  // Every other probe goes to the latest losses, so that peers long gone cannot delay a merge.
  if (++probes_ % 2 == 1 && missed.size() > recently_missed) {
    std::ranges::stable_sort(missed, std::greater(), [](const Seed* seed) { return *seed->missing; });
    missed.resize(recently_missed);
  }
  if (Seed* seed = least_recently_tried(probes_ % spot_check_every == 0 ? all : missed)) follow(*seed);
  probe_backoff_.grow(probe_rule);
  timer_.after(env_.random.jitter(probe_backoff_.pause()));
}

void Bootstrap::on_dialled(Seed& seed, const Result<PeerId>& peer) {
  --seed.dials;
  if (!running_) return;
  if (!peer) {
    if (seed.missing && (!seed.error || seed.error->code != peer.error().code)) {
      env_.log.warning("cannot join through {}: {}; will keep trying", seed.bootstrap->text(),
                       peer.error().message);
    }
    seed.error = peer.error();
    seed.waiting.reset();
  } else if (*peer == overlay_.self.id()) {
    seed.contact = {*peer};
    seed.confirm();
    seed.waiting = *peer;
    seed.next_try = env_.now() + spot_check_every * probe_rule.max;
  } else if (const PeerLinkState* remote = overlay_.links.linked(*peer)) {
    seed.contact = remote->contact;
    overlay_.links.send(*peer, wire::AskWayIn());
  }
  progressed();
}

wire::WayIn Bootstrap::way_in() const {
  std::vector<Contact> contacts =
      overlay_.ring.member() ? overlay_.ring.successors() : std::vector<Contact>();
  if (overlay_.ring.member()) {
    contacts.insert(contacts.begin(), overlay_.self.contact());
  } else if (overlay_.uplink.super_peer()) {
    contacts = overlay_.uplink.alternatives();
    contacts.insert(contacts.begin(), *overlay_.uplink.super_peer());
  }
  contacts.resize(std::min(contacts.size(), super_peers_offered));
  wire::WayIn message;
  encode_contacts(contacts, *message.mutable_super_peers());
  if (contacts.empty()) message.set_lowest_waiting(raw(lowest_waiting().value_or(PeerId::None)));
  return message;
}

void Bootstrap::on_ask(const Contact& from, const wire::AskWayIn& /*message*/) {
  if (!overlay_.self.location() && askers_.size() < max_askers) askers_.insert(from.id);
  overlay_.links.send(from.id, way_in());
  // A bootstrap peer that is cut off may know nobody who is still alive, while others know it.
  if (running_ && !overlay_.self.location() && overlay_.links.is_super(from.id) && !from.addresses.empty() &&
      exhausted())
    found({from});
}

void Bootstrap::on_moved() {
  retry_soon();
  if (!overlay_.self.location()) {
    if (running_) start();
    // Its standby or an alternative is about to answer.
    if (overlay_.uplink.attaching()) timer_.after(overlay_.rpc.rto());
    return;
  }
  for (const PeerId asker : std::exchange(askers_, {})) {
    if (overlay_.links.linked(asker) != nullptr) overlay_.links.send(asker, way_in());
  }
}

void Bootstrap::on_way_in(const Contact& from, const wire::WayIn& message) {
  if (!running_) return;
  std::vector<Contact> super_peers = decode_contacts(message.super_peers(), super_peers_offered);
  bool was_missing = false;
  for (Seed& seed : known_.seeds()) {
    if (seed.contact.id != from.id) continue;
    was_missing = was_missing || seed.missing;
    seed.error.reset();
    if (super_peers.empty()) {
      seed.waiting = PeerId{message.lowest_waiting()};
    } else {
      seed.confirm();
      seed.next_try = env_.now() + 1s + 2 * overlay_.rpc.rto();  // Time to use the answer.
    }
  }
  std::erase_if(super_peers, [&](const Contact& each) { return each.id == overlay_.self.id(); });
  if (!super_peers.empty()) {
    const bool foreign = was_missing && !listed(super_peers.front().id);
    if (!overlay_.self.location()) {
      found(super_peers);
    } else if (foreign || !was_missing) {
      merge_with(super_peers.front());
    }
  }
  progressed();
}

/// Each ring is told of a member of the other. If they are one ring, both introductions come to nothing.
void Bootstrap::merge_with(const Contact& super_peer) {
  const Contact& own = overlay_.ring.member() ? overlay_.self.contact() : *overlay_.uplink.super_peer();
  if (own.id == super_peer.id || contains(overlay_.ring.successors(), super_peer.id)) return;
  wire::Introduce message;
  own.encode(*message.mutable_contact());
  overlay_.links.send(super_peer, message);
  overlay_.ring.consider(super_peer);
}

void Bootstrap::miss(PeerId peer) {
  for (Seed& seed : known_.seeds()) {
    if (seed.contact.id != peer || seed.missing) continue;
    seed.missing = env_.now();
    timer_.within(env_.random.jitter(seed_backoff.max));
  }
}

void Bootstrap::on_lost(PeerId peer) {
  miss(peer);
  askers_.erase(peer);
  for (Seed& seed : known_.seeds()) {
    if (seed.contact.id != peer) continue;
    seed.waiting.reset();
    if (!seed.error) seed.error = Error{ErrorCode::Unreachable, "it does not answer"};
  }
  if (!overlay_.self.location()) progressed();
}

bool Bootstrap::exhausted() const {
  return std::ranges::all_of(known_.seeds(), [](const Seed& seed) { return seed.error || seed.waiting; });
}

std::optional<PeerId> Bootstrap::lowest_waiting() const {
  std::optional<PeerId> lowest;
  if (may_found()) lowest = overlay_.self.id();
  for (const Seed& seed : known_.seeds()) {
    if (seed.waiting.value_or(PeerId::None) != PeerId::None && (!lowest || *seed.waiting < *lowest)) {
      lowest = seed.waiting;
    }
  }
  return lowest;
}

bool Bootstrap::waits_for_itself() const {
  return std::ranges::count(known_.seeds(), std::optional(overlay_.self.id()), &Seed::waiting) > 0;
}

std::optional<Error> Bootstrap::trouble() const {
  std::optional<Error> trouble;
  bool all_refuse = true;
  for (const Seed& seed : known_.seeds()) {
    if (!seed.bootstrap || seed.contact.id == overlay_.self.id()) continue;
    const bool refuses = seed.error && seed.error->code == ErrorCode::Refused;
    all_refuse = all_refuse && refuses;
    if (seed.error && (!trouble || refuses)) {
      trouble = make_error(ErrorCode::NotConnected, "cannot join through {}: {}", seed.bootstrap->text(),
                           seed.error->message);
    } else if (seed.waiting && !trouble) {
      trouble =
          make_error(ErrorCode::NotConnected, "{} has not joined a network yet", seed.bootstrap->text());
    }
  }
  if (trouble && all_refuse) trouble->code = ErrorCode::Refused;
  return trouble;
}

}  // namespace chordd
