#pragma once

#include <openssl/types.h>

#include <memory>
#include <optional>
#include <string>

#include "core/identity.hpp"
#include "core/result.hpp"

namespace chordd {

/// An Ed25519 identity.
class KeyPair final : public Identity {
 public:
  static Result<KeyPair> generate();
  /// PKCS #8, as `openssl genpkey -algorithm ed25519` writes it.
  static Result<KeyPair> from_pem(std::string_view pem);
  std::string to_pem() const;

  const PublicKey& public_key() const override { return public_key_; }
  bool is_new() const override { return is_new_; }
  std::string sign(std::string_view text) const override;
  bool verify(const PublicKey& signer, std::string_view text, std::string_view signature) const override;

  EVP_PKEY* native() const { return key_.get(); }

 private:
  static Result<KeyPair> adopt(EVP_PKEY* key);

  std::shared_ptr<EVP_PKEY> key_;
  PublicKey public_key_;
  bool is_new_ = false;
};

/// Empty unless it is an Ed25519 key.
std::optional<PublicKey> public_key_of(const EVP_PKEY* key);

/// From the operating system's generator.
Result<std::string> secure_random(std::size_t bytes);

}  // namespace chordd
