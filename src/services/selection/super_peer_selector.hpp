#pragma once

#include <map>
#include <optional>
#include <vector>

#include "core/backoff.hpp"
#include "proto/spsa.pb.h"
#include "services/membership/membership.hpp"

namespace chordd {

/// An edge peer's part of Chord-SPSA. In rounds, it reports to its super peer, measures whom it is advised
/// to, moves if another super peer proves clearly nearer, and keeps a link to the next best.
class SuperPeerSelector {
 public:
  SuperPeerSelector(Overlay& overlay, Membership& membership, Reachability& reachability,
                    KnownPeers& known_peers);

 private:
  struct Candidate {
    Contact contact;
    Coordinate coordinate;
  };

  void on_promote(const Contact& from, const wire::Promote& message);
  void on_move_to(const Contact& from, const wire::MoveTo& message);
  void on_uplink_changed();
  void on_advice(const wire::Advice& advice);

  bool from_super_peer(const Contact& from) const;
  void begin_round();
  wire::Report report() const;
  std::optional<Contact> worth_measuring(const wire::Advice& advice) const;
  void end_round(bool learnt);
  /// What it costs to use this super peer, if it has been measured.
  std::optional<double> cost_ms(PeerId super_peer) const;
  void reconsider();

  Overlay& overlay_;
  Environment& env_;
  Membership& membership_;
  Reachability& reachability_;
  KnownPeers& known_peers_;
  TimePoint started_;

  PeerId super_peer_ = PeerId::None;
  TimePoint attached_at_;
  std::vector<Candidate> near_;
  /// Peers that were asked lately, or could not be measured, and are left alone until then.
  std::map<PeerId, TimePoint> shunned_;
  std::uint64_t reserves_digest_ = 0;
  bool reported_candidate_ = false;
  bool in_round_ = false;
  Backoff backoff_;
  Timer round_timer_;
  /// For news that cannot wait for the next round.
  Timer report_timer_;
};

}  // namespace chordd
