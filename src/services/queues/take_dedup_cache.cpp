#include "services/queues/take_dedup_cache.hpp"

namespace chordd {

void TakeDedupCache::add(const Lease& lease) {
  if (leases_.size() == max_leases) leases_.pop_front();
  leases_.push_back(lease);
}

std::vector<TakeDedupCache::Lease> TakeDedupCache::leases_of(std::uint64_t take) const {
  std::vector<Lease> found;
  for (const Lease& lease : leases_) {
    if (lease.take == take) found.push_back(lease);
  }
  return found;
}

}  // namespace chordd
