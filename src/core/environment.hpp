#pragma once

#include "core/clock.hpp"
#include "core/counters.hpp"
#include "core/cryptography.hpp"
#include "core/disk.hpp"
#include "core/identity.hpp"
#include "core/log.hpp"
#include "core/random.hpp"
#include "core/settings.hpp"
#include "core/storage.hpp"
#include "core/transport.hpp"
#include "core/traversal.hpp"

namespace chordd {

/// All that protocol code knows of the world. Whoever runs a peer provides it and keeps it alive.
struct Environment {
  const Settings& settings;
  const Identity& identity;
  const Log& log;
  Clock& clock;
  Random& random;
  Transport& transport;
  Traversal& traversal;
  Storage& storage;
  Disk& disk;
  Cryptography& cryptography;
  Counters& counters;

  TimePoint now() const { return clock.now(); }
};

}  // namespace chordd
