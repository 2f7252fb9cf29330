// The part of ModelCryptography that stands in for X.509.

#include "core/digest.hpp"
#include "sim/cryptography.hpp"
#include "sim/network.hpp"

namespace chordd::sim {
namespace {

constexpr std::size_t signature_size = 64;

/// Its root is its key. A certificate is a signature, followed by the member's key, its name, a blank and its
/// rights.
class ModelAuthority final : public Authority {
 public:
  explicit ModelAuthority(std::string_view secret) : key_{sha256(secret)} {}

  const std::string& root() const override { return key_.bytes; }
  Result<std::string> certify(const Grant& grant) const override {
    const std::string text = grant.key.bytes + grant.name.text() + ' ' + grant.rights;
    return sign(text) + text;
  }
  std::string sign(std::string_view text) const override { return model_signature(key_, text); }

 private:
  PublicKey key_;
};

}  // namespace

std::string model_signature(const PublicKey& key, std::string_view text) {
  return fmt::format("{:064x}", fold(fold(0, key.bytes), text));
}

Result<std::string> ModelCryptography::new_authority() {
  return std::to_string(random_.next());
}

Result<std::unique_ptr<Authority>> ModelCryptography::open_authority(std::string_view secret) {
  return {std::make_unique<ModelAuthority>(secret)};
}

std::optional<PublicKey> ModelCryptography::key_of_root(std::string_view root) {
  if (root.size() != PublicKey::size) return std::nullopt;
  return PublicKey{std::string(root)};
}

std::optional<Grant> ModelCryptography::verify_grant(std::string_view root, std::string_view certificate) {
  if (certificate.size() < signature_size + PublicKey::size) return std::nullopt;
  const std::string_view text = certificate.substr(signature_size);
  const std::size_t blank = text.find(' ', PublicKey::size);
  if (blank == std::string_view::npos) return std::nullopt;
  const auto name = Name::parse(text.substr(PublicKey::size, blank - PublicKey::size));
  if (!name || !certificate.starts_with(model_signature({std::string(root)}, text))) return std::nullopt;
  return Grant{{std::string(text.substr(0, PublicKey::size))}, *name, std::string(text.substr(blank + 1))};
}

}  // namespace chordd::sim
