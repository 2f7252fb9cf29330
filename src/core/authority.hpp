#pragma once

#include "core/identity.hpp"
#include "core/name.hpp"

namespace chordd {

/// An authority's word that a key is a member, under a name.
struct Grant {
  PublicKey key;
  Name name;
  /// As spell_rights gives them. With none, it may do everything.
  std::string rights{};
};

/// The key that says who is a member.
class Authority {
 public:
  virtual ~Authority() = default;

  /// Its self-signed certificate, which is the same each time.
  virtual const std::string& root() const = 0;
  virtual Result<std::string> certify(const Grant& grant) const = 0;
  /// The same text always gets the same signature, which Identity::verify checks.
  virtual std::string sign(std::string_view text) const = 0;
};

}  // namespace chordd
