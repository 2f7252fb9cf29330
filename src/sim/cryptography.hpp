#pragma once

#include "core/cryptography.hpp"
#include "core/random.hpp"

namespace chordd::sim {

/// Of the real size, and it catches any change to the text or the key, at a thousandth of the cost. Anybody
/// could forge it; no simulated peer tries.
std::string model_signature(const PublicKey& key, std::string_view text);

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
  Result<std::string> new_authority() override;
  Result<std::unique_ptr<Authority>> open_authority(std::string_view secret) override;
  std::optional<PublicKey> key_of_root(std::string_view root) override;
  std::optional<Grant> verify_grant(std::string_view root, std::string_view certificate) override;

 private:
  PublicKey key_;
  Random& random_;
};

}  // namespace chordd::sim
