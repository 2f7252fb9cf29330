#include "services/discovery/known_peers.hpp"

#include <algorithm>

#include "proto/stored.pb.h"

namespace chordd {
namespace {
constexpr const char* known_peers_key = "known_peers";
constexpr std::size_t max_peers_known = 100;
constexpr std::size_t max_joins = 64;
constexpr Duration gather_delay = 2s;
}  // namespace

void Seed::confirm() {
  missing.reset();
  error.reset();
  waiting.reset();
  tries = 0;
}

KnownPeers::KnownPeers(Overlay& overlay)
    : overlay_(overlay), gather_timer_(overlay.env.clock, [this] { gather(); }) {
  Environment& env = overlay.env;
  chord::stored::KnownPeers stored;
  if (!parse(stored, env.storage.load(known_peers_key)))
    env.log.warning("the stored list of peers is damaged");
  for (Contact& contact : decode_contacts(stored.contacts(), max_peers_known)) {
    seeds_.push_back({.contact = std::move(contact), .missing = env.now()});
  }
  for (const Address& address : env.settings.join) add_bootstrap(address);

  const auto gather_soon = [this] {
    const bool knows_nobody = seeds_.empty() || seeds_.back().bootstrap;
    gather_timer_.within(knows_nobody ? Duration::zero() : gather_delay);
  };
  overlay.ring.changed.connect(gather_soon);
  overlay.uplink.changed.connect(gather_soon);
}

Result<void> KnownPeers::check_room(const Address& address) const {
  const auto count = std::ranges::count_if(
      seeds_, [&](const Seed& seed) { return seed.bootstrap && *seed.bootstrap != address; });
  if (static_cast<std::size_t>(count) < overlay_.env.settings.join.size() + max_joins) return {};
  return make_error(ErrorCode::Overloaded,
                    "this peer was told to join through {} other addresses; a restart forgets them",
                    max_joins);
}

Seed& KnownPeers::add_bootstrap(const Address& address) {
  const auto same = std::ranges::find(seeds_, std::optional(address), &Seed::bootstrap);
  if (same != seeds_.end()) return *same;
  const auto first_seen = std::ranges::find(seeds_, std::optional<Address>(), &Seed::bootstrap);
  return *seeds_.insert(first_seen, {.bootstrap = address, .missing = overlay_.env.now()});
}

void KnownPeers::gather() {
  // The nearest are remembered last, and so come first.
  for (const auto* contacts :
       {&overlay_.long_links.contacts(), &overlay_.uplink.alternatives(), &overlay_.ring.successors()}) {
    std::ranges::for_each(contacts->rbegin(), contacts->rend(), [this](const Contact& each) {
      if (overlay_.links.usable(each)) remember(each);
    });
  }
  if (overlay_.ring.predecessor()) remember(*overlay_.ring.predecessor());
  if (overlay_.uplink.super_peer()) remember(*overlay_.uplink.super_peer());

  chord::stored::KnownPeers stored;
  for (const Seed& seed : seeds_) {
    if (!seed.bootstrap) seed.contact.encode(*stored.add_contacts());
  }
  overlay_.env.storage.save(known_peers_key, stored.SerializeAsString());
}

void KnownPeers::remember_reserves(const std::vector<Contact>& reserves) {
  for (const Contact& reserve : reserves) remember(reserve);
  gather_timer_.within(gather_delay);
}

void KnownPeers::save() {
  if (!gather_timer_.running()) return;
  gather_timer_.cancel();
  gather();
}

void KnownPeers::remember(const Contact& contact) {
  if (contact.addresses.empty() || contact.id == overlay_.self.id()) return;
  const auto first_seen = std::ranges::find(seeds_, std::optional<Address>(), &Seed::bootstrap);
  auto seed =
      std::find_if(first_seen, seeds_.end(), [&](const Seed& it) { return it.contact.id == contact.id; });
  if (seed == seeds_.end()) {
    const bool full = static_cast<std::size_t>(std::distance(first_seen, seeds_.end())) >= max_peers_known;
    seed = seeds_.insert(first_seen, Seed());
    if (full) seeds_.pop_back();
  } else {
    seeds_.splice(first_seen, seeds_, seed);
  }
  seed->contact = contact;
}

}  // namespace chordd
