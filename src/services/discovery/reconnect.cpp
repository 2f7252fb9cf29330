#include "services/discovery/reconnect.hpp"

#include <algorithm>
#include <cmath>

namespace chordd {
namespace {

constexpr std::size_t super_peers_offered = 4;
constexpr std::size_t most_askers = 1024;
constexpr int most_dials_per_lead = 4;

// While cut off.
constexpr Duration first_backoff = 100ms;
constexpr Duration longest_backoff = 5s;
constexpr std::size_t tries_per_round = 4;
/// Leads beyond the first few are less likely, and are backed off for longer.
constexpr std::size_t likely_leads = 8;
constexpr int unlikely_factor = 6;

// While connected.
constexpr Duration first_probe_pause = 250ms;
constexpr Duration longest_probe_pause = 10s;
constexpr Duration bootstrap_recheck = 15s;
constexpr std::size_t recently_missed = 4;
/// Every so many probes go to a lead that is not missed, in case the ring has split unnoticed.
constexpr std::size_t spot_check_every = 30;

Lead* least_recently_tried(const std::vector<Lead*>& leads) {
  return leads.empty() ? nullptr : *std::ranges::min_element(leads, {}, &Lead::last_try);
}

}  // namespace

Reconnect::Reconnect(Overlay& overlay, KnownPeers& known)
    : overlay_(overlay), env_(overlay.env), known_(known), timer_(env_.clock, [this] {
        if (running_) eager() ? follow_due() : probe();
      }) {
  overlay.links.on(this, &Reconnect::on_ask);
  overlay.links.on(this, &Reconnect::on_way_in);
  overlay.links.lost.connect([this](PeerId peer) { on_lost(peer); });
  overlay.self.moved.connect([this] { on_moved(); });
  overlay.ring.changed.connect([this] {
    if (overlay_.ring.alone()) hurry();
  });
}

void Reconnect::start() {
  running_ = true;
  for (Lead& lead : known_.leads()) {
    lead.tries = 0;
    lead.next_try = env_.now();
  }
  timer_.soon();
}

void Reconnect::stop() {
  running_ = false;
  askers_.clear();
}

const Lead& Reconnect::add(const Address& address) {
  Lead& lead = known_.add_bootstrap(address);
  lead.confirm();
  lead.contact = {};
  lead.missing = env_.now();
  follow(lead);
  hurry();
  return lead;
}

bool Reconnect::eager() const {
  return overlay_.ring.alone() || !overlay_.self.location();
}

void Reconnect::hurry() {
  probe_pause_ = first_probe_pause;
  timer_.within(eager() ? first_backoff : probe_pause_);
}

void Reconnect::follow(Lead& lead) {
  lead.last_try = env_.now();
  const Duration backoff = scaled(first_backoff, std::pow(1.5, std::min(lead.tries++, 20)));
  lead.next_try = env_.now() + env_.random.jitter(std::min(backoff, longest_backoff));
  const bool linked = overlay_.links.linked(lead.contact.id) != nullptr;
  if (!lead.bootstrap || linked) {
    overlay_.links.send(lead.contact, wire::AskWayIn());
    return;
  }
  // An earlier dial may hang on a path that has since healed, so it is not waited for.
  if (lead.dials > 0) lead.next_try += lead.dials * 1s;
  if (lead.dials == most_dials_per_lead) return;
  ++lead.dials;
  overlay_.links.greeter().dial(*lead.bootstrap, [this, &lead](const auto& peer) { on_dialled(lead, peer); });
}

void Reconnect::follow_due() {
  std::vector<Lead*> due;
  TimePoint next = never;
  std::size_t rank = 0;
  for (Lead& lead : known_.leads()) {
    TimePoint time = lead.next_try;
    if (++rank > likely_leads && !lead.bootstrap && lead.tries > 0) {
      time += (unlikely_factor - 1) * (lead.next_try - lead.last_try);
    }
    if (time <= env_.now()) due.push_back(&lead);
    next = std::min(next, time);
  }
  // Bootstrap addresses first; of the rest, those that have had the fewest turns.
  std::ranges::stable_sort(due, {}, [](const Lead* lead) { return lead->bootstrap ? -1 : lead->tries; });
  // The first try is usually enough.
  const bool first =
      std::ranges::all_of(known_.leads(), [](const Lead& lead) { return lead.last_try == TimePoint::min(); });
  for (std::size_t i = 0; i < std::min(due.size(), first ? 1 : tries_per_round); ++i) follow(*due[i]);
  timer_.by(std::max(next, env_.now() + first_backoff + (first ? 5 : 1) * overlay_.links.typical_rtt()));
}

void Reconnect::probe() {
  std::vector<Lead*> all;
  std::vector<Lead*> missed;
  for (Lead& lead : known_.leads()) {
    if (lead.next_try > env_.now() || lead.contact.id == overlay_.self.id()) continue;
    if (lead.missing && listed(lead.contact.id) && !lead.bootstrap) lead.confirm();
    // An edge peer only sees to it that its bootstrap peers are in one network.
    // One peer of each ring keeps asking, in case they now lead to another.
    const bool recheck = overlay_.ring.owns(RingId{}) && env_.now() - bootstrap_recheck > lead.last_try;
    const bool unmet = lead.missing && (overlay_.ring.member() || lead.contact.id == PeerId::None);
    if (lead.bootstrap && (unmet || recheck)) follow(lead);
    if (!overlay_.ring.member()) continue;
    all.push_back(&lead);
    if (lead.missing && !lead.bootstrap) missed.push_back(&lead);
  }
  // Every other probe goes to the latest losses, so that peers long gone cannot delay a merge.
  if (++probes_ % 2 == 1 && missed.size() > recently_missed) {
    std::ranges::stable_sort(missed, std::greater(), [](const Lead* lead) { return *lead->missing; });
    missed.resize(recently_missed);
  }
  if (Lead* lead = least_recently_tried(probes_ % spot_check_every == 0 ? all : missed)) follow(*lead);
  probe_pause_ = std::clamp(scaled(probe_pause_, 1.5), first_probe_pause, longest_probe_pause);
  timer_.after(env_.random.jitter(probe_pause_));
}

void Reconnect::on_dialled(Lead& lead, const Result<PeerId>& peer) {
  --lead.dials;
  if (!running_) return;
  if (!peer) {
    if (lead.missing && (!lead.error || lead.error->code != peer.error().code)) {
      env_.log.warning("cannot join through {}: {}; will keep trying", lead.bootstrap->text(),
                       peer.error().message);
    }
    lead.error = peer.error();
    lead.waiting.reset();
  } else if (*peer == overlay_.self.id()) {
    lead.contact = {*peer};
    lead.confirm();
    lead.waiting = *peer;
    lead.next_try = env_.now() + spot_check_every * longest_probe_pause;
  } else if (const Remote* remote = overlay_.links.linked(*peer)) {
    lead.contact = remote->contact;
    overlay_.links.send(*peer, wire::AskWayIn());
  }
  progressed();
}

wire::WayIn Reconnect::way_in() const {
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

void Reconnect::on_ask(const Contact& from, const wire::AskWayIn& /*message*/) {
  if (!overlay_.self.location() && askers_.size() < most_askers) askers_.insert(from.id);
  overlay_.links.send(from.id, way_in());
}

void Reconnect::on_moved() {
  hurry();
  if (!overlay_.self.location()) {
    if (running_) start();
    // Its standby or an alternative is about to answer.
    if (overlay_.uplink.attaching()) timer_.after(overlay_.requests.patience());
    return;
  }
  for (const PeerId asker : std::exchange(askers_, {})) {
    if (overlay_.links.linked(asker) != nullptr) overlay_.links.send(asker, way_in());
  }
}

void Reconnect::on_way_in(const Contact& from, const wire::WayIn& message) {
  if (!running_) return;
  std::vector<Contact> super_peers = decode_contacts(message.super_peers(), super_peers_offered);
  bool was_missing = false;
  for (Lead& lead : known_.leads()) {
    if (lead.contact.id != from.id) continue;
    was_missing = was_missing || lead.missing;
    lead.error.reset();
    if (super_peers.empty()) {
      lead.waiting = PeerId{message.lowest_waiting()};
    } else {
      lead.confirm();
      lead.next_try = env_.now() + 1s + 2 * overlay_.requests.patience();  // Time to use the answer.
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
void Reconnect::merge_with(const Contact& super_peer) {
  const Contact& own = overlay_.ring.member() ? overlay_.self.contact() : *overlay_.uplink.super_peer();
  if (own.id == super_peer.id || contains(overlay_.ring.successors(), super_peer.id)) return;
  wire::Introduce message;
  own.encode(*message.mutable_contact());
  overlay_.links.send(super_peer, message);
  overlay_.ring.consider(super_peer);
}

void Reconnect::miss(PeerId peer) {
  for (Lead& lead : known_.leads()) {
    if (lead.contact.id != peer || lead.missing) continue;
    lead.missing = env_.now();
    timer_.within(env_.random.jitter(longest_backoff));
  }
}

void Reconnect::on_lost(PeerId peer) {
  miss(peer);
  askers_.erase(peer);
  for (Lead& lead : known_.leads()) {
    if (lead.contact.id != peer) continue;
    lead.waiting.reset();
    if (!lead.error) lead.error = Error{ErrorCode::Unreachable, "it does not answer"};
  }
  if (!overlay_.self.location()) progressed();
}

bool Reconnect::exhausted() const {
  return std::ranges::all_of(known_.leads(), [](const Lead& lead) { return lead.error || lead.waiting; });
}

std::optional<PeerId> Reconnect::lowest_waiting() const {
  std::optional<PeerId> lowest;
  if (may_found()) lowest = overlay_.self.id();
  for (const Lead& lead : known_.leads()) {
    if (lead.waiting.value_or(PeerId::None) != PeerId::None && (!lowest || *lead.waiting < *lowest)) {
      lowest = lead.waiting;
    }
  }
  return lowest;
}

bool Reconnect::waits_for_itself() const {
  return std::ranges::count(known_.leads(), std::optional(overlay_.self.id()), &Lead::waiting) > 0;
}

std::optional<Error> Reconnect::trouble() const {
  std::optional<Error> trouble;
  bool all_refuse = true;
  for (const Lead& lead : known_.leads()) {
    if (!lead.bootstrap || lead.contact.id == overlay_.self.id()) continue;
    const bool refuses = lead.error && lead.error->code == ErrorCode::Refused;
    all_refuse = all_refuse && refuses;
    if (lead.error && (!trouble || refuses)) {
      trouble = make_error(ErrorCode::NotConnected, "cannot join through {}: {}", lead.bootstrap->text(),
                           lead.error->message);
    } else if (lead.waiting && !trouble) {
      trouble =
          make_error(ErrorCode::NotConnected, "{} has not joined a network yet", lead.bootstrap->text());
    }
  }
  if (trouble && all_refuse) trouble->code = ErrorCode::Refused;
  return trouble;
}

}  // namespace chordd
