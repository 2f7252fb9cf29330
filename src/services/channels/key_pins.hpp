#pragma once

#include "core/environment.hpp"
#include "core/name.hpp"

namespace chordd {

/// The key that each name had when a reliable channel first led to it or came from it.
class KeyPins {
 public:
  explicit KeyPins(Environment& env) : env_(env) {}

  /// Empty if none is known.
  std::string fingerprint_of(const Name& name) const;
  /// The first key that was seen, or the last that was trusted. Calling NAME@FINGERPRINT does not change it.
  std::string trusted_fingerprint_of(const Name& name) const;
  /// On the operator's word. An empty fingerprint forgets the name.
  void trust(const Name& name, const std::string& fingerprint);
  void remember(const Name& name, const std::string& fingerprint);
  /// Refuses a key other than the one that is known; `where` names the host on which to accept it.
  Result<void> check(const Name& name, const std::string& fingerprint, std::string_view where) const;

 private:
  Environment& env_;
};

}  // namespace chordd
