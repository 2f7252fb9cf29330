#pragma once

#include "services/pubsub/interest_announcer.hpp"
#include "services/pubsub/remote_interests.hpp"

namespace chordd {

/// Whether the network has a peer of release 0.1. If it has both kinds, some link joins the two, and the
/// newer end of that link either is a super peer, which tells all who use topics, or knows for itself.
class FirstReleaseWatch {
 public:
  FirstReleaseWatch(Overlay& overlay, InterestAnnouncer& announcer, RemoteInterests& remote);

  /// It is right once first_release_bucket is known, and for as long as that is watched.
  bool present() const { return linked_ || reported_; }

  Signal<> changed;

 private:
  void review();

  Overlay& overlay_;
  InterestAnnouncer& announcer_;
  RemoteInterests& remote_;
  TimePoint last_linked_ = TimePoint::min();
  bool linked_ = false;
  bool reporting_ = false;
  bool reported_ = false;
  Timer timer_;
};

}  // namespace chordd
