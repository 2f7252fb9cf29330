#include "net/tls_cryptography.hpp"

#include <openssl/evp.h>

#include <array>
#include <stdexcept>

#include "net/certificates.hpp"
#include "net/openssl.hpp"

namespace chordd {
namespace {

constexpr std::size_t key_size = 16;
constexpr std::size_t tag_size = 16;

class Session final : public SecureSession {
 public:
  Session(const TlsContext& context, bool client, std::vector<char>& buffer)
      : tls_(context, client), buffer_(buffer) {}

  Result<std::string_view> decrypt(std::string_view received, std::string& to_send) override {
    buffer_.resize(std::max(buffer_.size(), received.size() + TlsSession::slack));
    const auto size = tls_.decrypt(received, buffer_, to_send);
    if (!size) return size.error();
    return std::string_view(buffer_.data(), *size);
  }

  Result<void> encrypt(std::string_view plain, std::string& to_send) override {
    return tls_.encrypt(plain, to_send);
  }

  std::optional<PublicKey> peer_key() const override {
    return tls_.established() ? tls_.peer_key() : std::nullopt;
  }

 private:
  TlsSession tls_;
  std::vector<char>& buffer_;
};

/// Fills the front of `out`. The tag is written when sealing, and checked when not.
bool run_gcm(bool sealing, std::string_view key, std::uint64_t number, std::string_view in, std::string& out,
             char* tag) {
  std::array<unsigned char, 12> nonce{};
  for (std::size_t i = nonce.size(); number != 0; number >>= 8U)
    nonce.at(--i) = static_cast<unsigned char>(number);
  const Owned<EVP_CIPHER_CTX, EVP_CIPHER_CTX_free> owned(EVP_CIPHER_CTX_new());
  EVP_CIPHER_CTX* context = owned.get();
  int size = 0;
  const bool done =
      context != nullptr && key.size() == key_size &&
      EVP_CipherInit_ex(context, EVP_aes_128_gcm(), nullptr, bytes_of(key), nonce.data(), sealing ? 1 : 0) ==
          1 &&
      EVP_CipherUpdate(context, writable_bytes(out), &size, bytes_of(in), static_cast<int>(in.size())) == 1 &&
      (sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_SET_TAG, tag_size, tag) == 1) &&
      EVP_CipherFinal_ex(context, writable_bytes(out) + size, &size) == 1 &&
      (!sealing || EVP_CIPHER_CTX_ctrl(context, EVP_CTRL_GCM_GET_TAG, tag_size, tag) == 1);
  if (!done) ERR_clear_error();
  return done;
}

}  // namespace

std::unique_ptr<SecureSession> TlsCryptography::start_session(bool client) {
  return std::make_unique<Session>(context_, client, decrypted_);
}

Result<std::string> TlsCryptography::new_authority() {
  const auto key = KeyPair::generate();
  if (!key) return key.error();
  return key->to_pem();
}

Result<std::unique_ptr<Authority>> TlsCryptography::open_authority(std::string_view secret) {
  return authority_from_pem(secret);
}

std::optional<PublicKey> TlsCryptography::key_of_root(std::string_view root) {
  return key_of_root_certificate(root);
}

std::optional<Grant> TlsCryptography::verify_grant(std::string_view root, std::string_view certificate) {
  return verify_grant_certificate(root, certificate);
}

std::string TlsCryptography::new_key() {
  return *secure_random(key_size);
}

std::string TlsCryptography::seal(std::string_view key, std::uint64_t number, std::string_view plain) {
  std::string sealed(plain.size() + tag_size, '\0');
  if (!run_gcm(true, key, number, plain, sealed, &sealed[plain.size()]))
    throw std::runtime_error("cannot encrypt");
  return sealed;
}

std::optional<std::string> TlsCryptography::unseal(std::string_view key, std::uint64_t number,
                                                   std::string_view sealed) {
  if (sealed.size() < tag_size) return std::nullopt;
  std::string plain(sealed.size() - tag_size, '\0');
  std::string tag(sealed.substr(plain.size()));
  if (!run_gcm(false, key, number, sealed.substr(0, plain.size()), plain, tag.data())) return std::nullopt;
  return plain;
}

}  // namespace chordd
