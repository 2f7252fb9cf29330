#include "services/store/read_leases.hpp"

#include <algorithm>
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_leases_held = 64;
constexpr Duration failed_copy_pause = 5s;

}  // namespace

ReadLeases::ReadLeases(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                       const AntiEntropy& anti_entropy, const RangeTable& table, HolderLocator& locator)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      anti_entropy_(anti_entropy),
      table_(table),
      locator_(locator) {
  local_store.failed.connect([this] { leases_.clear(); });
  overlay.links.vacated.connect([this](PeerId peer) {
    std::erase_if(leases_, [&](const auto& entry) { return entry.second.giver == peer; });
  });
}

bool ReadLeases::sure(RingId id) const {
  const RangeState& state = table_.at(id);
  if (state.sets.size() != 1 || state.accepted || !state.lists(overlay_.self.id(), table_.disk_id()))
    return false;
  if (state.current()->read_quorum() == 1) return true;
  const auto next = leases_.upper_bound(id);
  if (next == leases_.begin()) return false;
  const Lease& lease = std::prev(next)->second;
  return lease.range.contains(id) && env_.now() < lease.until && lease.set == *state.current();
}

std::uint64_t ReadLeases::tenure_with(PeerId member, RingRange range) const {
  const auto found = leases_.find(range.first);
  const bool fits = found != leases_.end() && found->second.giver == member && !found->second.copying;
  return fits ? found->second.tenure : 0;
}

std::vector<std::pair<RingId, PeerId>> ReadLeases::givers() const {
  std::vector<std::pair<RingId, PeerId>> all;
  for (const auto& [first, lease] : leases_) {
    if (!lease.copying) all.emplace_back(first, lease.giver);
  }
  return all;
}

bool ReadLeases::copied_under(std::uint64_t tenure, const ReplicaSet& set) const {
  return std::ranges::any_of(leases_, [&](const auto& entry) {
    return entry.second.tenure == tenure && entry.second.set == set && !entry.second.copying;
  });
}

void ReadLeases::note(const Holder& member, RingRange range, const ReplicaSet& set, LeaseGrants::Terms terms,
                      TimePoint asked) {
  if (!set.has(overlay_.self.id(), table_.disk_id()) || !overlay_.ring.owns(range.first)) return;
  std::erase_if(leases_, [&](const auto& entry) {
    const Lease& each = entry.second;
    const bool ended = each.giver == member.peer && each.tenure != terms.tenure;
    return !overlay_.ring.owns(each.range.first) ||
           (overlap(each.range, range) && (each.range != range || each.set != set || ended));
  });
  if (const auto found = leases_.find(range.first); found != leases_.end()) {
    Lease& lease = found->second;
    if (lease.giver == member.peer && terms.leased && !lease.copying)
      lease.until = std::max(lease.until, asked + timing::read_lease);
    return;
  }
  // Until the repair has nothing left to do, this would copy the same records a second time.
  if (terms.tenure == 0 || !anti_entropy_.resting() || env_.now() < next_copy_ ||
      leases_.size() == max_leases_held)
    return;
  copy(member, leases_[range.first] = {range, set, member.peer, terms.tenure});
}

void ReadLeases::copy(const Holder& member, Lease& lease) {
  const auto done = [this, first = lease.range.first](const Result<RangeSync::Outcome>& outcome) {
    if (outcome && !outcome->incomplete) return leases_.at(first).copying.reset();
    next_copy_ = env_.now() + failed_copy_pause;
    leases_.erase(first);
  };
  lease.copying = RangeSync::start(
      overlay_, local_store_, time_,
      {.partner = locator_.find(member), .ranges = {keys_of(lease.range)}, .pull = true}, done);
}

}  // namespace chordd
