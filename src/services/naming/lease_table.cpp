#include "services/naming/lease_table.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {
constexpr std::uint64_t max_held_ms = std::uint64_t{1} << 40U;
}

std::optional<Lease> LeaseTable::check(const wire::SignedBinding& proof) const {
  // Most of what arrives renews what is here, and need not be verified again.
  wire::Binding fields;
  const auto known =
      parse(fields, proof.binding()) ? leases_.find(lower_ascii(fields.name())) : leases_.end();
  const bool same = known != leases_.end() && known->second.proof.binding() == proof.binding() &&
                    known->second.proof.signature() == proof.signature();
  auto binding = same ? known->second.binding : Binding::verify(proof, env_.identity);
  if (!binding) {
    ++env_.counters.frames_malformed;
    return std::nullopt;
  }
  if (!roster_.check_name(binding->location.peer, binding->name)) return std::nullopt;
  binding->begun_by = env_.now();
  const RingId id = same ? known->second.id : binding->name.ring_id();
  return Lease{*binding, proof, id, env_.now(), env_.now() + binding->lease};
}

std::optional<Lease> LeaseTable::decode(const wire::Lease& message) const {
  auto lease = check(message.binding());
  if (!lease) return std::nullopt;
  lease->since -= std::chrono::milliseconds(std::min(message.held_ms(), max_held_ms));
  lease->expires = std::min(lease->expires, env_.now() + std::chrono::milliseconds(message.remaining_ms()));
  return lease;
}

void LeaseTable::encode(const Lease& lease, wire::Lease& message) const {
  *message.mutable_binding() = lease.proof;
  message.set_remaining_ms(whole_ms<std::uint32_t>(std::max(lease.expires - env_.now(), Duration::zero())));
  message.set_held_ms(whole_ms<std::uint64_t>(env_.now() - lease.since));
}

LeaseTable::Outcome LeaseTable::offer(Lease lease, Tie tie) {
  const Lease* current = find(lease.binding.name);
  if (current == nullptr) {
    const std::size_t of_its_kind = lease.binding.of_identity() ? identities_ : leases_.size() - identities_;
    if (of_its_kind >= env_.settings.limits_names && !leases_.contains(lease.binding.name.folded())) {
      ++env_.counters.entries_refused;
      return Outcome::Full;
    }
  } else if (current->binding.key == lease.binding.key) {
    const bool same = current->proof.binding() == lease.proof.binding();
    if (!same && lease.binding.version <= current->binding.version) return Outcome::Outdated;
    if (same) lease.expires = std::max(lease.expires, current->expires);
    if (lease.binding.incarnation == current->binding.incarnation)
      lease.binding.begun_by = current->binding.begun_by;
    if (!current->binding.released) lease.since = std::min(lease.since, current->since);
  } else if (lease.binding.released || !current->binding.released) {
    const bool wins = tie == Tie::Newcomer || (tie == Tie::Older && lease.since < current->since);
    if (lease.binding.released || !wins) return Outcome::Taken;
  }
  std::string key = lease.binding.name.folded();
  if (const auto old = leases_.find(key); old != leases_.end() && old->second.binding.of_identity())
    --identities_;
  if (lease.binding.of_identity()) ++identities_;
  leases_.insert_or_assign(std::move(key), std::move(lease));
  return Outcome::Stored;
}

bool LeaseTable::is_live(const Lease& lease) const {
  return lease.expires > env_.now() && roster_.check_name(lease.binding.location.peer, lease.binding.name);
}

const Lease* LeaseTable::find(const Name& name) const {
  const auto found = leases_.find(name.folded());
  return found != leases_.end() && is_live(found->second) ? &found->second : nullptr;
}

std::vector<const Lease*> LeaseTable::in_arc(RingId after, RingId last) const {
  std::vector<const Lease*> found;
  for (const auto& [name, lease] : leases_) {
    if (is_live(lease) && chordd::in_arc(lease.id, after, last)) found.push_back(&lease);
  }
  return found;
}

void LeaseTable::drop_expired() {
  std::erase_if(leases_, [&](const auto& entry) { return entry.second.expires <= env_.now(); });
  identities_ = static_cast<std::size_t>(
      std::ranges::count_if(leases_, [](const auto& entry) { return entry.second.binding.of_identity(); }));
}

}  // namespace chordd
