#pragma once

#include "services/naming/resolver.hpp"

namespace chordd {

/// Keeps the network informed of where this peer's identity runs, so that a second run of it is found
/// whatever its name and role. It also does the search for others.
class IdentityLease {
 public:
  IdentityLease(Overlay& overlay, Resolver& resolver);

  void on_rebind(const wire::Rebind& message);

 private:
  void on_timer();
  void bind();
  void on_bound(const Result<wire::BindResult>& result);
  void look_behind(const Binding& other);
  void on_find_twin(const Caller& caller, const wire::FindTwin& question);
  void on_challenge(const Caller& caller, const wire::Challenge& question);
  /// Answers with the ruling of the addressee, or with none if it has no word from there in time.
  void pass_on(const Caller& caller, Rpc::Addressee to, const wire::Challenge& challenge);

  Overlay& overlay_;
  Environment& env_;
  Resolver& resolver_;
  Name name_;
  /// It begins low in every run, so that the first answer shows whether an earlier run is still bound.
  std::uint64_t version_ = 0;
  /// Renewals repeat it, so that nobody need sign or verify again.
  std::optional<wire::SignedBinding> signed_;
  std::size_t searches_ = 0;
  CancelScope request_;
  Backoff backoff_;
  Timer timer_;
};

}  // namespace chordd
