#pragma once

#include <cstdint>
#include <optional>

#include "core/identity.hpp"
#include "core/name.hpp"
#include "core/time.hpp"
#include "proto/naming.pb.h"

namespace chordd {

namespace wire = chord::wire;

/// A peer's signed word on where its name is.
struct Binding {
  Name name;
  PublicKey key;
  Location location;
  std::uint64_t incarnation = 0;
  std::uint64_t version = 0;
  bool released = false;
  Duration lease{};
  /// Not signed: by this time at the latest, on this peer's clock, the incarnation had begun.
  TimePoint begun_by = never;

  /// Empty unless it is well formed, and signed by a key that may have the name.
  static std::optional<Binding> verify(const wire::SignedBinding& message, const Identity& identity);
  /// With the identity's key, whatever `key` says.
  wire::SignedBinding sign(const Identity& identity) const;
  /// It says where an identity runs, and is no peer's name.
  bool of_identity() const;
};

Name identity_name(PeerId peer);

}  // namespace chordd
