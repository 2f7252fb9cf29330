#pragma once

#include "services/diagnostics/member_query.hpp"
#include "services/members/invitations.hpp"
#include "services/naming/resolver.hpp"

namespace chordd {

/// What the host with the authority's key can do. Any member passes a newcomer's request on to that host.
class Administration {
 public:
  struct Revoked {
    std::vector<std::string> fingerprints;
    std::size_t invitations = 0;
  };

  Administration(Overlay& overlay, Resolver& resolver, MemberQuery& member_query, SuperPeerList& super_peers);

  /// For a key that the host has kept. It fails if the network has another authority.
  Result<void> take_authority(std::string_view secret);
  /// Makes the authority unless this host has it, and grants the live peers that have no grant.
  void init(Duration timeout, Callback<void> done);
  void enforce(bool force, Duration timeout, Callback<void> done);
  /// Gives the token. Any right makes it one for a limited member.
  void invite(const Name& name, const std::vector<std::string>& allowed, Duration life, Duration timeout,
              Callback<std::string> done);
  Result<Revoked> revoke(const Recipient& who);
  const Invitations& invitations() const { return invitations_; }

  /// Stores a new authority's secret, before anything is signed with it.
  std::function<Result<void>(const std::string& secret)> keep_secret;

 private:
  Result<void> check_authority() const;
  Result<void> check_room(std::size_t more) const;
  /// A peer whose name does not resolve just now is left out, unless all are needed.
  void find_live_peers(bool all_needed, Duration timeout, Callback<std::vector<Binding>> done);
  Result<void> grant_all(const std::vector<Binding>& live);
  void pass_on(const PublicKey& key, std::string_view request,
               const std::function<void(std::string)>& answer);
  void on_redeem(const Caller& caller, const wire::Redeem& request);

  Overlay& overlay_;
  Roster& roster_;
  Resolver& resolver_;
  MemberQuery& member_query_;
  SuperPeerList& super_peers_;
  Invitations invitations_;
  std::unique_ptr<Authority> authority_;
  std::size_t redemptions_ = 0;
};

}  // namespace chordd
