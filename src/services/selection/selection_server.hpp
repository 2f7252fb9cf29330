#pragma once

#include <map>
#include <optional>
#include <vector>

#include "core/backoff.hpp"
#include "proto/spsa.pb.h"
#include "services/membership/super_peer_list.hpp"
#include "services/selection/spsa_rules.hpp"

namespace chordd {

/// A super peer's knowledge of distances: it measures other super peers, publishes its coordinate and
/// reserves, and answers the reports of its edge peers.
class SelectionServer {
 public:
  SelectionServer(Overlay& overlay, SuperPeerList& super_peers);

  Cluster cluster() const;
  /// The edge peer did not enter the ring when told to; it is no candidate for a while.
  void pass_over(PeerId peer);

  /// An edge peer has reported, and is about to be answered. True if it is new here, or newly a candidate.
  Signal<bool> reported;

 private:
  struct Reported {
    Coordinate coordinate;
    std::optional<Contact> candidate;
    TimePoint started;
    TimePoint passed_over_until = TimePoint::min();
  };

  void on_report(const Caller& caller, const wire::Report& report);
  void add_near(const Coordinate& from, wire::Advice& advice) const;
  void add_landmarks(PeerId asker, const wire::Report& report, wire::Advice& advice) const;
  void add_reserves(const wire::Report& report, wire::Advice& advice) const;
  void note_turnover();
  void sample();
  void publish();

  Overlay& overlay_;
  Environment& env_;
  SuperPeerList& super_peers_;
  std::map<PeerId, Reported> reported_;
  std::vector<Contact> reserves_;
  /// Edge peers that came or went since the last time that this was enough to matter.
  std::size_t turnover_ = 0;
  TimePoint in_flux_until_;
  Backoff sample_backoff_;
  Timer sample_timer_;
  Timer publish_timer_;
};

}  // namespace chordd
