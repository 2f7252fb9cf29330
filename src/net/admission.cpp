#include "net/admission.hpp"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include <stdexcept>

#include "core/payload.hpp"
#include "net/openssl.hpp"
#include "proto/link.pb.h"

namespace chordd {
namespace {

using chord::wire::Admission;

std::string prove(std::string_view key, std::string_view side, const SessionFacts& session) {
  const std::string text = std::string(side) + session.exporter + session.client.bytes + session.server.bytes;
  std::string proof(SHA256_DIGEST_LENGTH, '\0');
  if (HMAC(EVP_sha256(), key.data(), static_cast<int>(key.size()), bytes_of(text), text.size(),
           writable_bytes(proof), nullptr) == nullptr) {
    throw std::runtime_error("cannot compute an HMAC: " + openssl_error());
  }
  return proof;
}

const std::string* key_behind(std::string_view proof, const NetworkKeys& keys, std::string_view side,
                              const SessionFacts& session) {
  for (const std::string& key : keys) {
    const std::string expected = prove(key, side, session);
    if (proof.size() == expected.size() && CRYPTO_memcmp(proof.data(), expected.data(), proof.size()) == 0) {
      return &key;
    }
  }
  return nullptr;
}

Error refused(std::string_view why) {
  return Error{ErrorCode::Refused, std::string(why)};
}

AdmissionVerdict refuse(Admission::Refusal refusal, std::string_view why) {
  Admission answer;
  answer.set_refusal(refusal);
  return {answer.SerializeAsString(), refused(why)};
}

}  // namespace

std::string request_admission(const NetworkKeys& keys, const SessionFacts& session) {
  Admission request;
  if (!keys.empty()) request.set_proof(prove(keys.front(), "client", session));
  return request.SerializeAsString();
}

AdmissionVerdict judge_client(const NetworkKeys& keys, const SessionFacts& session,
                              std::string_view request) {
  Admission message;
  if (!parse(message, request)) return refuse(Admission::WRONG_KEY, "its request was malformed");
  if (keys.empty()) {
    if (message.proof().empty()) return {};
    return refuse(Admission::NETWORK_IS_OPEN, "it has a network key, and this network is open");
  }
  if (message.proof().empty()) return refuse(Admission::KEY_REQUIRED, "it has no network key");
  const std::string* key = key_behind(message.proof(), keys, "client", session);
  if (key == nullptr) return refuse(Admission::WRONG_KEY, "it has the wrong network key");
  // With the client's own key, which it is sure to accept in the middle of a change of keys.
  message.Clear();
  message.set_proof(prove(*key, "server", session));
  return {message.SerializeAsString(), {}};
}

void ask_for_small_segments(std::string& answer) {
  Admission addition;
  addition.set_small_segments(true);
  addition.AppendToString(&answer);
}

bool asks_for_small_segments(std::string_view answer) {
  Admission message;
  return parse(message, answer) && message.small_segments();
}

Result<void> judge_server(const NetworkKeys& keys, const SessionFacts& session, std::string_view answer) {
  Admission message;
  if (!parse(message, answer)) return refused("its answer was malformed");
  switch (message.refusal()) {
    case Admission::NONE:
      break;
    case Admission::WRONG_KEY:
      return refused("refused: wrong network key; copy the key file from a member");
    case Admission::KEY_REQUIRED:
      return refused("refused: that network needs a network key; give it with --network-key, not --open");
    case Admission::NETWORK_IS_OPEN:
      return refused("refused: that network is open and has no network key; join it with --open");
    default:
      return refused("refused, for a reason that this version does not know");
  }
  if (keys.empty() || key_behind(message.proof(), keys, "server", session) != nullptr) return {};
  return refused("it does not have this peer's network key");
}

}  // namespace chordd
