#pragma once

#include "services/diagnostics/member_query.hpp"
#include "services/diagnostics/pinger.hpp"
#include "services/selection/subsystem.hpp"

namespace chordd {

/// What an operator asks of other peers.
struct DiagnosticsSubsystem {
  DiagnosticsSubsystem(Overlay& overlay, NatSubsystem& nat, MembershipSubsystem& membership,
                       NamingSubsystem& naming, SelectionSubsystem& selection)
      : pinger(overlay, naming.resolver, nat.reachability),
        member_query(overlay, membership.super_peers, selection.server) {
    pinger.sent.connect([&nat](const Location& to) { nat.direct_links.note_traffic(to); });
  }

  Pinger pinger;
  MemberQuery member_query;
};

}  // namespace chordd
