#pragma once

#include "net/tls_cryptography.hpp"
#include "overlay/roster.hpp"
#include "sim/world.hpp"

namespace chordd::test {

/// A roster with real keys and certificates, and an authority that it obeys.
struct RealRoster {
  static Environment environment_of(sim::Machine& machine, const KeyPair& identity,
                                    Cryptography& cryptography) {
    machine.start();
    const Environment& model = machine.peer().env;
    return {model.settings,  identity,      model.log,  model.clock,  model.random,  model.transport,
            model.traversal, model.storage, model.disk, cryptography, model.counters};
  }

  RealRoster() { roster.adopt(authority->root(), Roster::Source::Operator); }

  sim::World world{1, sim::uniform_delays(10ms)};
  KeyPair identity = *KeyPair::generate();
  TlsCryptography cryptography{*TlsContext::create(identity)};
  Environment env = environment_of(world.add({}), identity, cryptography);
  std::unique_ptr<Authority> authority = *cryptography.open_authority(*cryptography.new_authority());
  Roster roster{env};
};

}  // namespace chordd::test
