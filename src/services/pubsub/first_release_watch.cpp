#include "services/pubsub/first_release_watch.hpp"

#include <algorithm>

#include "core/timing.hpp"

namespace chordd {

FirstReleaseWatch::FirstReleaseWatch(Overlay& overlay, InterestAnnouncer& announcer, RemoteInterests& remote)
    : overlay_(overlay),
      announcer_(announcer),
      remote_(remote),
      timer_(overlay.env.clock, [this] { review(); }) {
  overlay.links.greeted.connect([this](const Greeting& greeting) {
    if (!greeting.first_release) return;
    last_linked_ = overlay_.env.now();
    timer_.soon();
  });
  overlay.self.moved.connect([this] {
    if (linked_) timer_.soon();
  });
  remote.learnt.connect([this](Bucket bucket) {
    if (bucket == first_release_bucket) review();
  });
}

void FirstReleaseWatch::review() {
  const bool before = present();
  const TimePoint now = overlay_.env.now();
  if (std::ranges::any_of(overlay_.links.all_linked(), &PeerLinkState::first_release)) last_linked_ = now;
  // Such a peer may only be moving to another super peer.
  linked_ = now - timing::subscription_life < last_linked_;
  if (linked_) timer_.within(timing::subscription_renewal);
  const Interest report{chord::default_channel, "_FIRST_RELEASE"};
  const bool reports = linked_ && overlay_.self.super();
  if (reports && !reporting_) announcer_.add(first_release_bucket, report);
  if (!reports && reporting_) announcer_.remove(first_release_bucket, report);
  reporting_ = reports;
  reported_ = remote_.has_interests(first_release_bucket);
  if (present() != before) changed();
}

}  // namespace chordd
