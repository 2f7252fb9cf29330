#include "net/key_pair.hpp"

#include <openssl/evp.h>
#include <openssl/pem.h>
#include <sys/random.h>

#include <stdexcept>

#include "net/openssl.hpp"

namespace chordd {
namespace {
constexpr std::size_t signature_size = 64;
}

std::optional<PublicKey> public_key_of(const EVP_PKEY* key) {
  std::string bytes(PublicKey::size, '\0');
  std::size_t size = bytes.size();
  if (key == nullptr || EVP_PKEY_get_id(key) != EVP_PKEY_ED25519) return std::nullopt;
  if (EVP_PKEY_get_raw_public_key(key, writable_bytes(bytes), &size) != 1) return std::nullopt;
  return PublicKey{bytes};
}

Result<std::string> secure_random(std::size_t bytes) {
  std::string random(bytes, '\0');
  if (getentropy(random.data(), bytes) == 0) return random;
  return make_error(ErrorCode::Failed, "the system gives no random numbers: {}", describe_errno(errno));
}

Result<KeyPair> KeyPair::adopt(EVP_PKEY* key) {
  KeyPair pair;
  pair.key_ = std::shared_ptr<EVP_PKEY>(key, EVP_PKEY_free);
  auto public_key = public_key_of(key);
  ERR_clear_error();
  if (!public_key) return Error{ErrorCode::Failed, "it is not an Ed25519 private key"};
  pair.public_key_ = std::move(*public_key);
  return pair;
}

Result<KeyPair> KeyPair::generate() {
  const auto seed = secure_random(PublicKey::size);
  if (!seed) return seed.error();
  auto pair = adopt(EVP_PKEY_new_raw_private_key(EVP_PKEY_ED25519, nullptr, bytes_of(*seed), seed->size()));
  if (pair) pair->is_new_ = true;
  return pair;
}

Result<KeyPair> KeyPair::from_pem(std::string_view pem) {
  const Owned<BIO, BIO_free> in(BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())));
  const auto no_password = [](char*, int, int, void*) { return -1; };
  return adopt(PEM_read_bio_PrivateKey(in.get(), nullptr, no_password, nullptr));
}

std::string KeyPair::to_pem() const {
  const Owned<BIO, BIO_free> out(BIO_new(BIO_s_mem()));
  if (PEM_write_bio_PrivateKey(out.get(), key_.get(), nullptr, nullptr, 0, nullptr, nullptr) != 1) {
    throw std::runtime_error("cannot encode the key: " + openssl_error());
  }
  char* data = nullptr;
  const long size = BIO_get_mem_data(out.get(), &data);
  return {data, static_cast<std::size_t>(size)};
}

std::string KeyPair::sign(std::string_view text) const {
  const Owned<EVP_MD_CTX, EVP_MD_CTX_free> context(EVP_MD_CTX_new());
  std::string signature(signature_size, '\0');
  std::size_t size = signature.size();
  if (EVP_DigestSignInit(context.get(), nullptr, nullptr, nullptr, key_.get()) != 1 ||
      EVP_DigestSign(context.get(), writable_bytes(signature), &size, bytes_of(text), text.size()) != 1) {
    throw std::runtime_error("cannot sign: " + openssl_error());
  }
  return signature;
}

bool KeyPair::verify(const PublicKey& signer, std::string_view text, std::string_view signature) const {
  const Owned<EVP_PKEY, EVP_PKEY_free> key(
      EVP_PKEY_new_raw_public_key(EVP_PKEY_ED25519, nullptr, bytes_of(signer.bytes), signer.bytes.size()));
  const Owned<EVP_MD_CTX, EVP_MD_CTX_free> context(EVP_MD_CTX_new());
  const bool genuine =
      key && EVP_DigestVerifyInit(context.get(), nullptr, nullptr, nullptr, key.get()) == 1 &&
      EVP_DigestVerify(context.get(), bytes_of(signature), signature.size(), bytes_of(text), text.size()) ==
          1;
  ERR_clear_error();
  return genuine;
}

}  // namespace chordd
