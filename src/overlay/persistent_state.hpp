#pragma once

#include <cstdint>

#include "core/environment.hpp"
#include "overlay/contact.hpp"
#include "proto/stored.pb.h"

namespace chordd {

/// What a peer remembers about itself across restarts. Settings win over what is remembered.
class PersistentState {
 public:
  explicit PersistentState(Environment& env);

  /// Without addresses.
  Contact contact() const;
  bool was_super() const { return stored_.super(); }
  /// Its ring ID is settled: it is set, or the peer has been in the ring with it.
  bool placed() const { return stored_.placed() || env_.settings.ring_id; }
  /// Above every version that an earlier start has used.
  std::uint64_t first_version() const { return std::uint64_t{stored_.starts()} << 32U; }
  /// The last start that followed a run of release 0.1; zero if none has.
  std::uint32_t upgraded_at() const { return stored_.upgraded_at(); }
  /// Ranges that have no replica set may still be served, and given one, by the rules of release 0.1.
  bool upgrading() const { return stored_.upgrading(); }

  void set_name(const Name& name);
  void set_ring_id(RingId id);
  void set_super(bool super);
  void set_upgrading(bool upgrading);

 private:
  void save();

  Environment& env_;
  chord::stored::Profile stored_;
};

}  // namespace chordd
