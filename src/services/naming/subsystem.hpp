#pragma once

#include "services/naming/identity_lease.hpp"
#include "services/naming/name_lease.hpp"
#include "services/naming/name_registry.hpp"
#include "services/naming/resolver.hpp"

namespace chordd {

/// Binds names to locations, and looks them up.
struct NamingSubsystem {
  NamingSubsystem(Overlay& overlay, PersistentState& persistent_state)
      : registry(overlay), lease(overlay, persistent_state), resolver(overlay), identity(overlay, resolver) {
    registry.rebind_needed.connect([this](const wire::Rebind& message) { lease.on_rebind(message); });
    lease.rebound.connect([this](const wire::Rebind& message) { identity.on_rebind(message); });
  }

  NameRegistry registry;
  NameLease lease;
  Resolver resolver;
  IdentityLease identity;
};

}  // namespace chordd
