#pragma once

#include <openssl/x509.h>

#include <optional>
#include "core/authority.hpp"
#include "net/openssl.hpp"

namespace chordd {

using Certificate = Owned<X509, X509_free>;

/// Unsigned, and valid at all times. Null if OpenSSL fails.
Certificate draft_certificate(EVP_PKEY* key, const std::string& subject, const std::string& issuer);

Result<std::unique_ptr<Authority>> authority_from_pem(std::string_view pem);
/// As in Cryptography.
std::optional<PublicKey> key_of_root_certificate(std::string_view root);
std::optional<Grant> verify_grant_certificate(std::string_view root, std::string_view certificate);

}  // namespace chordd
