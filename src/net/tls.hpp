#pragma once

#include <openssl/bio.h>

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "net/key_pair.hpp"

namespace chordd {

/// TLS 1.3 in which both sides show a self-signed certificate. Only its key matters: no authority, name or
/// date is checked, so no clock can keep a peer out.
class TlsContext {
 public:
  static Result<TlsContext> create(const KeyPair& identity);
  /// For an ordinary server instead, with TLS 1.2 or later, whose clients show nothing. The files are PEM.
  static Result<TlsContext> for_server(const std::string& certificate_chain, const std::string& private_key);

 private:
  friend class TlsSession;
  std::shared_ptr<SSL_CTX> context_;
};

/// One end of a TLS session, between buffers that the caller provides. It holds none of its own while idle.
class TlsSession {
 public:
  /// RFC 8446, section 5.5, allows 2^24.5 records under one AES-GCM key. This many hold 64 GiB at most.
  static constexpr std::uint64_t usual_records_per_key = std::uint64_t{1} << 22U;

  TlsSession(const TlsContext& context, bool client, std::uint64_t records_per_key = usual_records_per_key);
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;
  ~TlsSession();

  /// How much more room `plain` needs than `received` has bytes: a record may have arrived in part before.
  static constexpr std::size_t slack = std::size_t{17} * 1024;

  /// Takes all that was received, which may be nothing, and returns how much of `plain` it filled. What the
  /// handshake has to say is appended to `to_send`.
  Result<std::size_t> decrypt(std::string_view received, std::span<char> plain, std::string& to_send);
  Result<void> encrypt(std::string_view plain, std::string& to_send);

  bool established() const;
  /// The rest is valid once established.
  std::optional<PublicKey> peer_key() const;
  /// A secret that only the two ends of this session share.
  std::string exporter() const;

 private:
  static const BIO_METHOD* buffer_method();

  std::uint64_t records_per_key_;
  std::uint64_t records_under_key_ = 0;
  SSL* ssl_;
  std::string_view input_;
  std::string* output_ = nullptr;
};

}  // namespace chordd
