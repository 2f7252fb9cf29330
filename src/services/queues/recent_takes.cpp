#include "services/queues/recent_takes.hpp"

namespace chordd {

void RecentTakes::add(const Lease& lease) {
  if (leases_.size() == most_leases) leases_.pop_front();
  leases_.push_back(lease);
}

std::vector<RecentTakes::Lease> RecentTakes::leases_of(std::uint64_t take) const {
  std::vector<Lease> found;
  for (const Lease& lease : leases_) {
    if (lease.take == take) found.push_back(lease);
  }
  return found;
}

}  // namespace chordd
