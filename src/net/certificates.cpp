#include "net/certificates.hpp"

#include <openssl/x509v3.h>

#include "core/digest.hpp"
#include "core/rights.hpp"
#include "net/key_pair.hpp"

namespace chordd {
namespace {

/// It has a blank, so no member can have that name.
constexpr const char* authority_name = "chordd authority";
constexpr std::size_t largest_der = 2048;
/// Made from a random UUID, as ITU-T X.667 allows.
constexpr const char* rights_identifier = "2.25.91743518264092376401857319460288713549";

using Identifier = Owned<ASN1_OBJECT, ASN1_OBJECT_free>;
using Asn1Text = Owned<ASN1_STRING, ASN1_STRING_free>;

std::string_view view_of(const ASN1_STRING* text) {
  return {reinterpret_cast<const char*>(ASN1_STRING_get0_data(text)),
          static_cast<std::size_t>(ASN1_STRING_length(text))};
}

/// It is critical, so that whoever cannot enforce the rights does not take the grant for a full one.
bool add_rights(X509* certificate, const std::string& rights) {
  const Identifier identifier(OBJ_txt2obj(rights_identifier, 1));
  const Asn1Text text(ASN1_UTF8STRING_new());
  const Asn1Text value(ASN1_OCTET_STRING_new());
  if (!identifier || !text || !value ||
      ASN1_STRING_set(text.get(), rights.data(), static_cast<int>(rights.size())) != 1)
    return false;
  unsigned char* der = nullptr;
  const int size = i2d_ASN1_UTF8STRING(text.get(), &der);
  if (size <= 0) return false;
  ASN1_STRING_set0(value.get(), der, size);
  const Owned<X509_EXTENSION, X509_EXTENSION_free> extension(
      X509_EXTENSION_create_by_OBJ(nullptr, identifier.get(), 1, value.get()));
  return extension && X509_add_ext(certificate, extension.get(), -1) == 1;
}

/// Empty if it has a critical extension that neither OpenSSL nor this knows, or rights that cannot be read.
std::optional<std::string> rights_in(X509* certificate) {
  const Identifier identifier(OBJ_txt2obj(rights_identifier, 1));
  if (!identifier) return std::nullopt;
  std::string rights;
  for (int i = 0; i < X509_get_ext_count(certificate); ++i) {
    X509_EXTENSION* extension = X509_get_ext(certificate, i);
    if (OBJ_cmp(X509_EXTENSION_get_object(extension), identifier.get()) != 0) {
      if (X509_EXTENSION_get_critical(extension) != 0 && X509_supported_extension(extension) == 0)
        return std::nullopt;
      continue;
    }
    const std::string_view der = view_of(X509_EXTENSION_get_data(extension));
    const unsigned char* next = bytes_of(der);
    const Asn1Text text(d2i_ASN1_UTF8STRING(nullptr, &next, static_cast<long>(der.size())));
    if (!text || !rights.empty()) return std::nullopt;
    rights = view_of(text.get());
    const auto read = read_rights(rights);
    if (!read || read->empty()) return std::nullopt;
  }
  return rights;
}

/// OpenSSL does not know the extension for rights.
int excuse_rights(int verified, X509_STORE_CTX* context) {
  const bool excused = X509_STORE_CTX_get_error(context) == X509_V_ERR_UNHANDLED_CRITICAL_EXTENSION &&
                       X509_STORE_CTX_get_error_depth(context) == 0 &&
                       rights_in(X509_STORE_CTX_get_current_cert(context));
  return excused ? 1 : verified;
}

bool set_common_name(X509_NAME* name, const std::string& text) {
  return X509_NAME_add_entry_by_NID(name, NID_commonName, MBSTRING_UTF8, bytes_of(text),
                                    static_cast<int>(text.size()), -1, 0) == 1;
}

bool add_extension(X509* certificate, int number, const char* value) {
  const Owned<X509_EXTENSION, X509_EXTENSION_free> extension(
      X509V3_EXT_conf_nid(nullptr, nullptr, number, value));
  return extension && X509_add_ext(certificate, extension.get(), -1) == 1;
}

Result<std::string> issue(const KeyPair& authority, EVP_PKEY* key, const std::string& subject,
                          const std::string& rights = {}) {
  const bool is_root = subject == authority_name;
  const Certificate draft = key != nullptr ? draft_certificate(key, subject, authority_name) : nullptr;
  const auto own = public_key_of(key);
  X509* raw = draft.get();
  const bool made =
      raw != nullptr && own && X509_set_version(raw, X509_VERSION_3) == 1 &&
      ASN1_INTEGER_set_uint64(X509_get_serialNumber(raw),
                              leading_bits(sha256(own->bytes + subject + rights))) == 1 &&
      add_extension(raw, NID_basic_constraints,
                    is_root ? "critical,CA:TRUE,pathlen:0" : "critical,CA:FALSE") &&
      add_extension(raw, NID_key_usage, is_root ? "critical,keyCertSign" : "critical,digitalSignature") &&
      (rights.empty() || add_rights(raw, rights)) && X509_sign(raw, authority.native(), nullptr) > 0;
  const int size = made ? i2d_X509(raw, nullptr) : -1;
  if (size <= 0) return make_error(ErrorCode::Failed, "cannot make a certificate: {}", openssl_error());
  std::string der(static_cast<std::size_t>(size), '\0');
  unsigned char* out = writable_bytes(der);
  i2d_X509(raw, &out);
  return der;
}

Certificate parse_der(std::string_view der) {
  if (der.empty() || der.size() > largest_der) return nullptr;
  const unsigned char* next = bytes_of(der);
  Certificate certificate(d2i_X509(nullptr, &next, static_cast<long>(der.size())));
  return next == bytes_of(der) + der.size() ? std::move(certificate) : nullptr;
}

bool is_issued_by(X509* root, X509* certificate) {
  const Owned<X509_STORE, X509_STORE_free> anchors(X509_STORE_new());
  const Owned<X509_STORE_CTX, X509_STORE_CTX_free> context(X509_STORE_CTX_new());
  if (!anchors || !context || X509_STORE_add_cert(anchors.get(), root) != 1 ||
      X509_STORE_CTX_init(context.get(), anchors.get(), certificate, nullptr) != 1)
    return false;
  X509_STORE_CTX_set_flags(context.get(), X509_V_FLAG_NO_CHECK_TIME);
  X509_STORE_CTX_set_verify_cb(context.get(), excuse_rights);
  return X509_verify_cert(context.get()) == 1;
}

std::optional<Grant> grant_in(X509* certificate) {
  const X509_NAME* subject = X509_get_subject_name(certificate);
  const auto key = public_key_of(X509_get0_pubkey(certificate));
  if (!key || X509_check_ca(certificate) != 0 || X509_NAME_entry_count(subject) != 1) return std::nullopt;
  const auto name = Name::parse(view_of(X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, 0))));
  const auto rights = rights_in(certificate);
  return name && rights ? std::optional(Grant{*key, *name, *rights}) : std::nullopt;
}

class X509Authority final : public Authority {
 public:
  X509Authority(KeyPair key, std::string root) : key_(std::move(key)), root_(std::move(root)) {}

  const std::string& root() const override { return root_; }
  std::string sign(std::string_view text) const override { return key_.sign(text); }
  Result<std::string> certify(const Grant& grant) const override {
    const Owned<EVP_PKEY, EVP_PKEY_free> key(EVP_PKEY_new_raw_public_key(
        EVP_PKEY_ED25519, nullptr, bytes_of(grant.key.bytes), grant.key.bytes.size()));
    return issue(key_, key.get(), grant.name.text(), grant.rights);
  }

 private:
  KeyPair key_;
  std::string root_;
};

}  // namespace

Certificate draft_certificate(EVP_PKEY* key, const std::string& subject, const std::string& issuer) {
  Certificate certificate(X509_new());
  X509* raw = certificate.get();
  const bool made = raw != nullptr && ASN1_INTEGER_set(X509_get_serialNumber(raw), 1) == 1 &&
                    ASN1_TIME_set_string(X509_getm_notBefore(raw), "19700101000000Z") == 1 &&
                    ASN1_TIME_set_string(X509_getm_notAfter(raw), "99991231235959Z") == 1 &&
                    set_common_name(X509_get_subject_name(raw), subject) &&
                    set_common_name(X509_get_issuer_name(raw), issuer) && X509_set_pubkey(raw, key) == 1;
  return made ? std::move(certificate) : nullptr;
}

Result<std::unique_ptr<Authority>> authority_from_pem(std::string_view pem) {
  auto key = KeyPair::from_pem(pem);
  auto root = key ? issue(*key, key->native(), authority_name) : key.error();
  if (!root) return root.error();
  return {std::make_unique<X509Authority>(std::move(*key), std::move(*root))};
}

std::optional<PublicKey> key_of_root_certificate(std::string_view root) {
  const Certificate parsed = parse_der(root);
  EVP_PKEY* key = parsed ? X509_get0_pubkey(parsed.get()) : nullptr;
  // Without its own signature, anybody could wrap the right key in a root under which no grant verifies.
  const bool sound =
      key != nullptr && X509_check_ca(parsed.get()) == 1 && X509_verify(parsed.get(), key) == 1;
  ERR_clear_error();
  return sound ? public_key_of(key) : std::nullopt;
}

std::optional<Grant> verify_grant_certificate(std::string_view root, std::string_view certificate) {
  const Certificate anchor = parse_der(root);
  const Certificate parsed = parse_der(certificate);
  auto grant =
      anchor && parsed && is_issued_by(anchor.get(), parsed.get()) ? grant_in(parsed.get()) : std::nullopt;
  ERR_clear_error();
  return grant;
}

}  // namespace chordd
