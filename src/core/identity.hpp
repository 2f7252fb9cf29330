#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

namespace chordd {

/// A peer in routing tables and headers: the first half of its fingerprint.
enum class PeerId : std::uint64_t { None = 0 };

constexpr std::uint64_t raw(PeerId id) {
  return static_cast<std::uint64_t>(id);
}

struct PublicKey {
  static constexpr std::size_t size = 32;

  std::string bytes;

  /// The first 16 bytes of the key's SHA-256, in hex.
  std::string fingerprint() const;
  PeerId peer_id() const;
  bool operator==(const PublicKey&) const = default;
};

bool looks_like_fingerprint(std::string_view text);

/// This peer's key pair, and the means to check the signatures of others.
class Identity {
 public:
  virtual ~Identity() = default;
  virtual const PublicKey& public_key() const = 0;
  /// It was made by this very run, so nobody else can have it.
  virtual bool is_new() const { return false; }
  virtual std::string sign(std::string_view text) const = 0;
  virtual bool verify(const PublicKey& signer, std::string_view text, std::string_view signature) const = 0;
};

}  // namespace chordd
