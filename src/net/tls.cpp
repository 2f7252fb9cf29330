#include "net/tls.hpp"

#include <openssl/ssl.h>
#include <openssl/x509.h>

#include <stdexcept>

#include "core/text.hpp"
#include "net/certificates.hpp"
#include "net/openssl.hpp"

namespace chordd {
namespace {

constexpr const char* cipher_suites = "TLS_AES_128_GCM_SHA256:TLS_CHACHA20_POLY1305_SHA256";
/// OpenSSL 3.5 would prefer a post-quantum group. That handshake fills whole packets, and so would hang on a
/// path that drops those, before the link could find that out.
constexpr const char* key_exchange = "X25519";
constexpr std::string_view exporter_label = "EXPORTER-chord-admission";
constexpr std::size_t exporter_size = 32;
constexpr long largest_certificate = 2048;

/// OpenSSL would otherwise free everything in an exit handler, while a global Node is still running. This
/// must come before its first use, and so before the program's own globals.
[[gnu::constructor(101)]] void keep_openssl_until_the_end() {
  OPENSSL_init_crypto(OPENSSL_INIT_NO_ATEXIT, nullptr);
}

Certificate self_signed(EVP_PKEY* key) {
  Certificate certificate = draft_certificate(key, "chord", "chord");
  return certificate && X509_sign(certificate.get(), key, nullptr) > 0 ? std::move(certificate) : nullptr;
}

Error tls_failure() {
  return make_error(ErrorCode::Unreachable, "TLS failed ({}); is that a chordd?", openssl_error());
}

}  // namespace

Result<TlsContext> TlsContext::create(const KeyPair& identity) {
  TlsContext made;
  made.context_ = std::shared_ptr<SSL_CTX>(SSL_CTX_new(TLS_method()), SSL_CTX_free);
  SSL_CTX* context = made.context_.get();
  const auto certificate = self_signed(identity.native());
  const bool ready = context != nullptr && certificate &&
                     SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) == 1 &&
                     SSL_CTX_set_ciphersuites(context, cipher_suites) == 1 &&
                     SSL_CTX_set1_groups_list(context, key_exchange) == 1 &&
                     SSL_CTX_set1_sigalgs_list(context, "ed25519") == 1 &&
                     SSL_CTX_use_certificate(context, certificate.get()) == 1 &&
                     SSL_CTX_use_PrivateKey(context, identity.native()) == 1;
  if (!ready) return make_error(ErrorCode::Failed, "cannot set up TLS: {}", openssl_error());
  // The handshake still proves that the other side holds the key in its certificate.
  SSL_CTX_set_verify(context, SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT, nullptr);
  SSL_CTX_set_cert_verify_callback(context, [](X509_STORE_CTX*, void*) { return 1; }, nullptr);
  SSL_CTX_set_max_cert_list(context, largest_certificate);
  SSL_CTX_set_num_tickets(context, 0);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS | SSL_MODE_NO_AUTO_CHAIN);
  return made;
}

Result<TlsContext> TlsContext::for_server(const std::string& certificate_chain,
                                          const std::string& private_key) {
  TlsContext made;
  made.context_ = std::shared_ptr<SSL_CTX>(SSL_CTX_new(TLS_server_method()), SSL_CTX_free);
  SSL_CTX* context = made.context_.get();
  if (context == nullptr || SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) != 1)
    return make_error(ErrorCode::Failed, "cannot set up TLS: {}", openssl_error());
  // It would otherwise ask for a password on the terminal.
  SSL_CTX_set_default_passwd_cb(context, [](char*, int, int, void*) { return 0; });
  if (SSL_CTX_use_certificate_chain_file(context, certificate_chain.c_str()) != 1)
    return invalid("cannot read a certificate from {}: {}", quote(certificate_chain), openssl_error());
  if (SSL_CTX_use_PrivateKey_file(context, private_key.c_str(), SSL_FILETYPE_PEM) != 1 ||
      SSL_CTX_check_private_key(context) != 1)
    return invalid("{} is not the certificate's key, without a password: {}", quote(private_key),
                   openssl_error());
  SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_NO_TICKET);
  SSL_CTX_set_num_tickets(context, 0);
  SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
  SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
  return made;
}

const BIO_METHOD* TlsSession::buffer_method() {
  // Never freed, since a program's global Node may outlive any static.
  static const BIO_METHOD* const method = [] {
    Owned<BIO_METHOD, BIO_meth_free> made(
        BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "buffers"));
    BIO_meth_set_read_ex(made.get(), [](BIO* bio, char* out, std::size_t room, std::size_t* read) {
      std::string_view& input = static_cast<TlsSession*>(BIO_get_data(bio))->input_;
      BIO_clear_retry_flags(bio);
      if (input.empty()) BIO_set_retry_read(bio);
      *read = input.copy(out, room);
      input.remove_prefix(*read);
      return *read > 0 ? 1 : 0;
    });
    BIO_meth_set_write_ex(made.get(), [](BIO* bio, const char* in, std::size_t size, std::size_t* written) {
      static_cast<TlsSession*>(BIO_get_data(bio))->output_->append(in, size);
      *written = size;
      return 1;
    });
    BIO_meth_set_ctrl(made.get(),
                      [](BIO*, int command, long, void*) { return command == BIO_CTRL_FLUSH ? 1L : 0L; });
    return made.release();
  }();
  return method;
}

TlsSession::TlsSession(const TlsContext& context, bool client, std::uint64_t records_per_key)
    : records_per_key_(records_per_key), ssl_(SSL_new(context.context_.get())) {
  BIO* bio = ssl_ != nullptr ? BIO_new(buffer_method()) : nullptr;
  if (bio == nullptr) {
    SSL_free(ssl_);
    throw std::runtime_error("cannot start a TLS session: " + openssl_error());
  }
  BIO_set_data(bio, this);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl_, bio, bio);
  if (client) {
    SSL_set_connect_state(ssl_);
  } else {
    SSL_set_accept_state(ssl_);
  }
}

TlsSession::~TlsSession() {
  SSL_free(ssl_);
}

Result<std::size_t> TlsSession::decrypt(std::string_view received, std::span<char> plain,
                                        std::string& to_send) {
  input_ = received;
  output_ = &to_send;
  std::size_t filled = 0;
  do {
    std::size_t read = 0;
    if (SSL_read_ex(ssl_, plain.data() + filled, plain.size() - filled, &read) != 1) {
      if (SSL_get_error(ssl_, 0) == SSL_ERROR_WANT_READ) break;
      return tls_failure();
    }
    filled += read;
  } while (!input_.empty());
  return filled;
}

Result<void> TlsSession::encrypt(std::string_view plain, std::string& to_send) {
  output_ = &to_send;
  if (records_under_key_ >= records_per_key_ && established()) {
    if (SSL_key_update(ssl_, SSL_KEY_UPDATE_NOT_REQUESTED) != 1) return tls_failure();
    records_under_key_ = 0;
  }
  records_under_key_ += 1 + plain.size() / SSL3_RT_MAX_PLAIN_LENGTH;
  std::size_t written = 0;
  if (SSL_write_ex(ssl_, plain.data(), plain.size(), &written) != 1) return tls_failure();
  return {};
}

bool TlsSession::established() const {
  return SSL_is_init_finished(ssl_) == 1;
}

std::optional<PublicKey> TlsSession::peer_key() const {
  const X509* certificate = SSL_get0_peer_certificate(ssl_);
  return certificate == nullptr ? std::nullopt : public_key_of(X509_get0_pubkey(certificate));
}

std::string TlsSession::exporter() const {
  std::string secret(exporter_size, '\0');
  if (SSL_export_keying_material(ssl_, writable_bytes(secret), secret.size(), exporter_label.data(),
                                 exporter_label.size(), nullptr, 0, 0) != 1) {
    throw std::runtime_error("cannot derive from the TLS session: " + openssl_error());
  }
  return secret;
}

}  // namespace chordd
