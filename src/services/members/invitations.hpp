#pragma once

#include "overlay/overlay.hpp"
#include "services/members/token.hpp"

namespace chordd {

/// The tokens that this host has made as the authority, and what has become of each.
class Invitations {
 public:
  struct Open {
    std::string name;
    Duration left{};
    std::string rights;
  };

  explicit Invitations(Overlay& overlay);

  /// Without its addresses.
  Result<wire::Token> make(const Authority& authority, const Name& name, const std::string& rights,
                           Duration life);
  /// Returns how many were open.
  std::size_t withdraw(const Name& name);
  std::vector<Open> list_open() const;
  wire::Redemption redeem(const Authority& authority, const wire::Redeem& request);

 private:
  using Invitation = wire::Invitations::Invitation;

  Duration time_left(const Invitation& invitation) const;
  bool is_open(const Invitation& invitation) const;
  wire::Redemption::Outcome judge(const Invitation& invitation, const PublicKey& key) const;
  void save();

  Overlay& overlay_;
  wire::Invitations stored_;
};

}  // namespace chordd
