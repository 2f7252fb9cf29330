#pragma once

#include <vector>

#include "core/cryptography.hpp"
#include "net/tls.hpp"

namespace chordd {

/// TLS 1.3 as on the links, and AES-128-GCM.
class TlsCryptography final : public Cryptography {
 public:
  explicit TlsCryptography(TlsContext context) : context_(std::move(context)) {}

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
  TlsContext context_;
  /// Shared by all sessions.
  std::vector<char> decrypted_;
};

}  // namespace chordd
