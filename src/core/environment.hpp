#pragma once

#include "core/clock.hpp"
#include "core/counters.hpp"
#include "core/cryptography.hpp"
#include "core/identity.hpp"
#include "core/log.hpp"
#include "core/nat_traversal.hpp"
#include "core/random.hpp"
#include "core/record_backend.hpp"
#include "core/settings.hpp"
#include "core/state_store.hpp"
#include "core/transport.hpp"

namespace chordd {

/// All that protocol code knows of the world. Whoever runs a peer provides it and keeps it alive.
struct Environment {
  const Settings& settings;
  const Identity& identity;
  const Log& log;
  Clock& clock;
  Random& random;
  Transport& transport;
  NatTraversal& traversal;
  StateStore& storage;
  RecordBackend& disk;
  Cryptography& cryptography;
  Counters& counters;

  TimePoint now() const { return clock.now(); }
};

}  // namespace chordd
