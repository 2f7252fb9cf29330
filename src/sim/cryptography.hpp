#pragma once

#include "core/cryptography.hpp"
#include "core/random.hpp"

namespace chordd::sim {

/// A handshake of TLS's steps and size that names the keys, and seals that catch the wrong key or number. It
/// hides nothing.
class ModelCryptography final : public Cryptography {
 public:
  ModelCryptography(PublicKey key, Random& random) : key_(std::move(key)), random_(random) {}

  std::unique_ptr<SecureSession> start_session(bool client) override;
  std::string new_key() override;
  std::string seal(std::string_view key, std::uint64_t number, std::string_view plain) override;
  std::optional<std::string> unseal(std::string_view key, std::uint64_t number,
                                    std::string_view sealed) override;

 private:
  PublicKey key_;
  Random& random_;
};

}  // namespace chordd::sim
