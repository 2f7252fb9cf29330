#include "services/store/lease_renewer.hpp"

#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr Duration use_remembered = 10s;
/// A nearer holder can be asked each time.
constexpr Duration nearest_giver = 10ms;
/// A lease counts from its question, so the answer to the next one must be back before it ends.
constexpr Duration furthest_giver = timing::read_lease - timing::read_lease_renewal;

}  // namespace

LeaseRenewer::LeaseRenewer(Overlay& overlay, const ReadLeases& leases, QuorumReader& reader)
    : overlay_(overlay), leases_(leases), reader_(reader), timer_(overlay.env.clock, [this] { renew(); }) {}

void LeaseRenewer::note_use() {
  const TimePoint now = overlay_.env.now();
  const bool steady = now < recent_until_;
  recent_until_ = now + use_remembered;
  if (!steady) return;
  steady_until_ = recent_until_;
  timer_.within(timing::read_lease_renewal);
}

void LeaseRenewer::renew() {
  if (overlay_.env.now() >= steady_until_) return;
  timer_.after(timing::read_lease_renewal);
  for (const auto& [id, giver] : leases_.givers()) {
    const PeerLinkState* link = overlay_.links.linked(giver);
    if (link == nullptr || overlay_.links.doubtful(giver) || !overlay_.ring.owns(id)) continue;
    const Duration round_trip = link->failure_detector.rtt.smoothed();
    if (round_trip >= nearest_giver && round_trip <= furthest_giver) reader_.renew_lease(id);
  }
}

}  // namespace chordd
