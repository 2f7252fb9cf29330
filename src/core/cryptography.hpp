#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "core/authority.hpp"
#include "core/identity.hpp"
#include "core/result.hpp"

namespace chordd {

/// One end of a session between two peers, however many relay it. Each proves that it holds its key.
class SecureSession {
 public:
  virtual ~SecureSession() = default;

  /// Takes what was received, which for the client's first call is nothing. The plain text is valid until the
  /// next call on any session. What the handshake has to say is appended to `to_send`.
  virtual Result<std::string_view> decrypt(std::string_view received, std::string& to_send) = 0;
  virtual Result<void> encrypt(std::string_view plain, std::string& to_send) = 0;
  /// Empty until the handshake is over.
  virtual std::optional<PublicKey> peer_key() const = 0;
};

/// End-to-end protection and certificates: TLS, AES-GCM and X.509, or the simulator's stand-ins, which let a
/// run replay.
class Cryptography {
 public:
  virtual ~Cryptography() = default;

  virtual std::unique_ptr<SecureSession> start_session(bool client) = 0;
  /// For `seal`, which must not be given one number twice with one key.
  virtual std::string new_key() = 0;
  virtual std::string seal(std::string_view key, std::uint64_t number, std::string_view plain) = 0;
  /// Empty unless it was sealed with this key and number.
  virtual std::optional<std::string> unseal(std::string_view key, std::uint64_t number,
                                            std::string_view sealed) = 0;

  /// A secret for `open_authority`.
  virtual Result<std::string> new_authority() = 0;
  virtual Result<std::unique_ptr<Authority>> open_authority(std::string_view secret) = 0;
  /// Empty unless that is a root certificate.
  virtual std::optional<PublicKey> key_of_root(std::string_view root) = 0;
  /// Empty unless the root has signed that certificate for a member.
  virtual std::optional<Grant> verify_grant(std::string_view root, std::string_view certificate) = 0;
};

}  // namespace chordd
