#pragma once

#include <cstdint>
#include <optional>

#include "overlay/overlay.hpp"
#include "overlay/persistent_state.hpp"
#include "services/naming/binding.hpp"

namespace chordd {

/// Keeps this peer's own name bound to where the peer is.
class NameLease {
 public:
  NameLease(Overlay& overlay, PersistentState& persistent_state);

  /// The name that it has, or wants.
  const Name& name() const { return name_; }
  std::uint64_t incarnation() const { return incarnation_; }
  /// The name is this peer's, though it may still point to where the peer was before.
  bool held() const { return held_; }
  /// The name points to where the peer is now.
  bool current() const { return held_ && bound_at_ == overlay_.self.location(); }
  const std::optional<Error>& problem() const { return problem_; }

  void rename(const Name& name, Duration timeout, const Callback<void>& done);
  /// Gives the name up until `resume`. `releasing` is true until the network has taken note.
  void release();
  bool releasing() const { return releasing_; }
  void resume();
  void on_rebind(const wire::Rebind& message);

  /// Anything above may be new.
  Signal<> changed;
  Signal<const Name&> conflict;
  /// What the owners of this arc knew is lost.
  Signal<const wire::Rebind&> rebound;

 private:
  wire::SignedBinding sign(const Name& name, std::uint64_t incarnation, bool released);
  void submit(const Name& name, const wire::SignedBinding& binding, bool renewal, Duration timeout,
              CancelScope& scope, const Callback<void>& done);
  Result<void> interpret(const Name& name, const wire::BindResult& result);
  Duration lease_needed() const;
  void on_renewal_due();
  void on_outranked(const Arrival& arrival);
  void renew_later();
  void bind();
  void on_bound(const Result<void>& result, const Location& location);
  void adopt(const Name& name, std::uint64_t incarnation);

  Overlay& overlay_;
  Environment& env_;
  PersistentState& persistent_state_;
  Name name_;
  std::uint64_t incarnation_;
  std::uint64_t version_;
  Duration lease_;
  /// Renewals repeat it, so that nobody need sign or verify again.
  std::optional<wire::SignedBinding> signed_;
  std::optional<Location> bound_at_;
  TimePoint bound_when_;
  bool wanted_ = true;
  bool held_ = false;
  bool releasing_ = false;
  bool renaming_ = false;
  std::optional<Error> problem_;
  /// Only the latest attempt to bind the name counts. Renames and releases run to their end.
  CancelScope binding_;
  CancelScope other_requests_;
  Timer timer_;
  Timer renewal_timer_;
};

}  // namespace chordd
