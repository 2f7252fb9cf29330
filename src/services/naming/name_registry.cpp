#include "services/naming/name_registry.hpp"

#include <algorithm>
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t arcs_remembered = 8;
constexpr int leases_per_frame = 100;
constexpr std::uint32_t max_hand_overs = 64;
constexpr Duration sweep_period = 30s;

wire::BindResult::Outcome to_wire(LeaseTable::Outcome outcome) {
  switch (outcome) {
    case LeaseTable::Outcome::Stored:
      return wire::BindResult::BOUND;
    case LeaseTable::Outcome::Taken:
      return wire::BindResult::TAKEN;
    case LeaseTable::Outcome::Outdated:
      return wire::BindResult::OUTDATED;
    case LeaseTable::Outcome::Full:
      break;
  }
  return wire::BindResult::FULL;
}

}  // namespace

NameRegistry::NameRegistry(Overlay& overlay)
    : overlay_(overlay),
      env_(overlay.env),
      table_(env_, overlay.roster),
      hints_(overlay),
      replicas_(overlay,
                [this](const Contact& successor) {
                  copy(successor.id, table_.in_arc(overlay_.ring.arc_start(), overlay_.self.ring_id()), true);
                }),
      copied_arcs_(arcs_remembered),
      sweep_timer_(env_.clock, [this] {
        table_.drop_expired();
        if (table_.size() > 0) sweep_timer_.after(sweep_period);
      }) {
  overlay.rpc.serve(this, &NameRegistry::on_bind);
  overlay.rpc.serve(this, &NameRegistry::on_resolve);
  overlay.links.on(this, &NameRegistry::on_copies);
  overlay.links.on(this, &NameRegistry::on_hand_over);
  overlay.ring.arc_moved.connect([this](RingId old_start) { on_arc_moved(old_start); });
  overlay.ring.changed.connect([this] { on_ring_changed(); });
  overlay.links.interrupted.connect([this](PeerId peer) {
    const auto& predecessor = overlay_.ring.predecessor();
    if (!handed_from_ || !predecessor || predecessor->id != peer) return;
    pass_back(table_.in_arc(*handed_from_, predecessor->ring_id), 0);
  });
  // If this peer goes on to found the ring anew, the other names are about to come back too.
  overlay.self.moved.connect([this] {
    if (!overlay_.self.location())
      awaiting_until_ = env_.now() + timing::names_awaited + 2 * overlay_.rpc.rto();
  });
  overlay.ring.entered.connect([this] {
    if (!overlay_.ring.alone()) awaiting_until_ = env_.now() + 1s + 2 * overlay_.rpc.rto();
  });
}

LeaseTable::Outcome NameRegistry::store(const Lease& lease, LeaseTable::Tie tie) {
  sweep_timer_.within(sweep_period);
  return table_.offer(lease, tie);
}

/// Unlike a peer that binds, the one whose binding loses here is not there to hear of it, and may be the live
/// one.
LeaseTable::Outcome NameRegistry::store_passed_on(const Lease& lease, LeaseTable::Tie tie) {
  const Lease* held = table_.find(lease.binding.name);
  if (held != nullptr && held->binding.key == lease.binding.key && !lease.binding.of_identity() &&
      held->binding.incarnation != lease.binding.incarnation) {
    const bool replaces = lease.binding.version > held->binding.version;
    const Binding& loser = replaces ? held->binding : lease.binding;
    wire::Outranked message;
    *message.mutable_by() = replaces ? lease.proof : held->proof;
    if (!loser.released) overlay_.router.send(loser.location, message);
  }
  return store(lease, tie);
}

void NameRegistry::on_bind(const Caller& caller, const wire::Bind& question) {
  const auto lease = table_.check(question.binding());
  if (!lease || !overlay_.ring.owns(lease->id) || lease->binding.location.peer != caller.peer) return;
  const Name& name = lease->binding.name;
  if (unsure() && !question.renewal() && table_.find(name) == nullptr) return;

  const LeaseTable::Outcome outcome = store(*lease, LeaseTable::Tie::Incumbent);
  const Lease* current = table_.find(name);
  wire::BindResult result;
  result.set_outcome(to_wire(outcome));
  if (current != nullptr && outcome == LeaseTable::Outcome::Stored) {
    for (const auto& [replica, hold] : replicas_.holders()) copy(replica, {current}, false);
    hints_.spread(current->binding, current->proof);
  } else if (current != nullptr) {
    *result.mutable_current() = current->proof;
  }
  overlay_.rpc.reply(caller, result);
}

void NameRegistry::on_resolve(const Caller& caller, const wire::Resolve& question) {
  const auto name = Name::parse(question.name());
  if (!name || !overlay_.ring.owns(caller.target)) return;
  wire::Resolved answer;
  if (question.hint()) {
    if (const wire::SignedBinding* hint = hints_.find(*name)) *answer.mutable_binding() = *hint;
    return overlay_.rpc.reply(caller, answer);
  }
  const Lease* lease = table_.find(*name);
  if (lease == nullptr && unsure()) return;
  if (lease != nullptr && !lease->binding.released) {
    *answer.mutable_binding() = lease->proof;
    answer.set_incarnation_age_ms(whole_ms<std::uint64_t>(env_.now() - lease->binding.begun_by));
  }
  overlay_.rpc.reply(caller, answer);
}

void NameRegistry::on_copies(const Contact& from, const wire::CopyLeases& message) {
  if (!overlay_.self.super()) return;
  for (const wire::Lease& each : message.leases()) {
    const auto lease = table_.decode(each);
    if (!lease) continue;
    store_passed_on(*lease,
                    overlay_.ring.owns(lease->id) ? LeaseTable::Tie::Older : LeaseTable::Tie::Newcomer);
  }
  if (message.has_arc_start()) copied_arcs_.obtain(from.ring_id.value) = RingId{message.arc_start()};
}

void NameRegistry::on_hand_over(const Contact& /*from*/, const wire::HandOverLeases& message) {
  if (!overlay_.ring.member()) return;
  std::vector<Name> names;
  for (const wire::Lease& each : message.leases()) {
    const auto lease = table_.decode(each);
    if (lease && store_passed_on(*lease, LeaseTable::Tie::Older) == LeaseTable::Outcome::Stored) {
      names.push_back(lease->binding.name);
    }
  }
  std::vector<const Lease*> own;
  std::vector<const Lease*> foreign;
  for (const Name& name : names) {
    const Lease* lease = table_.find(name);
    if (lease == nullptr) continue;
    if (overlay_.ring.owns(lease->id)) {
      own.push_back(lease);
    } else {
      foreign.push_back(lease);
    }
  }
  for (const auto& [replica, hold] : replicas_.holders()) copy(replica, own, false);
  if (message.hops() == 0 && message.last()) awaiting_until_ = TimePoint::min();
  if (message.hops() >= max_hand_overs) return;
  if (overlay_.ring.predecessor()) return pass_back(foreign, message.hops() + 1);
  for (const Lease* lease : foreign)
    strays_.insert_or_assign(lease->binding.name.folded(), lease->binding.name);
}

void NameRegistry::pass_strays_back() {
  std::vector<const Lease*> foreign;
  for (const auto& [folded, name] : std::exchange(strays_, {})) {
    const Lease* lease = table_.find(name);
    if (lease != nullptr && !overlay_.ring.owns(lease->id)) foreign.push_back(lease);
  }
  pass_back(foreign, 1);
}

void NameRegistry::pass_back(const std::vector<const Lease*>& leases, std::uint32_t hops) {
  const auto& predecessor = overlay_.ring.predecessor();
  if (!predecessor) return;
  wire::HandOverLeases message;
  message.set_hops(hops);
  for (const Lease* lease : leases) {
    table_.encode(*lease, *message.add_leases());
    if (message.leases_size() < leases_per_frame) continue;
    overlay_.links.send(*predecessor, message);
    message.clear_leases();
  }
  message.set_last(true);
  if (hops == 0 || !message.leases().empty()) overlay_.links.send(*predecessor, message);
}

void NameRegistry::copy(PeerId replica, const std::vector<const Lease*>& leases, bool whole_arc) {
  wire::CopyLeases message;
  for (const Lease* lease : leases) {
    if (message.leases_size() == leases_per_frame) {
      overlay_.links.send(replica, message);
      message.Clear();
    }
    table_.encode(*lease, *message.add_leases());
  }
  if (whole_arc) message.set_arc_start(overlay_.ring.arc_start().value);
  if (whole_arc || !leases.empty()) overlay_.links.send(replica, message);
}

bool NameRegistry::has_copies(RingId after, RingId last) {
  // Arcs further back are from when the ring was smaller, and their copies have not been kept up.
  for (std::size_t arcs = 0; arcs < SuccessorCopies::count; ++arcs) {
    const RingId* start = copied_arcs_.find(last.value);
    if (start == nullptr) return false;
    if (*start == after || between(after, *start, last)) return true;
    last = *start;
  }
  return false;
}

void NameRegistry::on_arc_moved(RingId old_start) {
  const RingId start = overlay_.ring.arc_start();
  if (start == old_start) return;
  if (between(start, old_start, overlay_.self.ring_id())) {
    handed_from_ = old_start;
    pass_back(table_.in_arc(old_start, start), 0);
    for (const auto& [replica, hold] : replicas_.holders()) copy(replica, {}, true);
    return;
  }
  handed_from_.reset();
  replicas_.forget();
  replicas_.refresh_soon();
  if (has_copies(start, old_start)) return;
  // More neighbours failed than there were copies. The names' owners are the ones who still know.
  unsure_until_ = env_.now() + 1s + 2 * overlay_.rpc.rto();
  wire::Rebind message;
  message.set_after(start.value);
  message.set_last(old_start.value);
  overlay_.broadcaster.send(spread_everywhere(), message);
  rebind_needed(message);
}

void NameRegistry::on_ring_changed() {
  if (overlay_.ring.predecessor()) pass_strays_back();
  if (overlay_.ring.member()) return replicas_.refresh_soon();
  strays_.clear();
  table_.clear();
  copied_arcs_ = LruMap<std::uint64_t, RingId>(arcs_remembered);
}

void NameRegistry::hand_over() {
  replicas_.forget();
  replicas_.refresh();
}

}  // namespace chordd
