#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "core/environment.hpp"
#include "overlay/roster.hpp"
#include "services/naming/binding.hpp"

namespace chordd {

struct Lease {
  Binding binding;
  wire::SignedBinding proof;
  RingId id;
  /// Since when this key has had the name without a break.
  TimePoint since;
  TimePoint expires;
};

/// The bindings that one super peer holds, and the rules for which of two stands.
class LeaseTable {
 public:
  enum class Outcome { Stored, Taken, Outdated, Full };
  /// Who wins when two keys have a live lease on one name.
  enum class Tie { Incumbent, Newcomer, Older };

  LeaseTable(Environment& env, const Roster& roster) : env_(env), roster_(roster) {}

  /// A full lease from now on; empty if the binding does not verify.
  std::optional<Lease> check(const wire::SignedBinding& proof) const;
  std::optional<Lease> decode(const wire::Lease& message) const;
  void encode(const Lease& lease, wire::Lease& message) const;

  Outcome offer(Lease lease, Tie tie);
  /// Null if there is none, or it has run out. It may be a release.
  const Lease* find(const Name& name) const;
  std::vector<const Lease*> in_arc(RingId after, RingId last) const;
  void drop_expired();
  void clear() {
    leases_.clear();
    identities_ = 0;
  }
  std::size_t size() const { return leases_.size(); }

 private:
  bool is_live(const Lease& lease) const;

  Environment& env_;
  const Roster& roster_;
  std::unordered_map<std::string, Lease> leases_;
  /// These have a limit of their own, so that they crowd no name out.
  std::size_t identities_ = 0;
};

}  // namespace chordd
