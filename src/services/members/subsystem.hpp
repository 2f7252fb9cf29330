#pragma once

#include "services/diagnostics/subsystem.hpp"
#include "services/members/administration.hpp"
#include "services/members/roster_sync.hpp"

namespace chordd {

/// A credential for each member, in a network that has an authority.
struct MembersSubsystem {
  MembersSubsystem(Overlay& overlay, MembershipSubsystem& membership, NamingSubsystem& naming,
                   DiagnosticsSubsystem& diagnostics)
      : sync(overlay),
        administration(overlay, naming.resolver, diagnostics.member_query, membership.super_peers) {}

  RosterSync sync;
  Administration administration;
};

}  // namespace chordd
