#include "net/admission.hpp"

#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>

#include <stdexcept>

#include "core/payload.hpp"
#include "core/text.hpp"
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

AdmissionVerdict refuse(Admission::Refusal refusal, std::string_view why,
                        const std::string& revocation = {}) {
  Admission answer;
  answer.set_revocation(revocation);
  answer.set_refusal(refusal);
  return {answer.SerializeAsString(), refused(why)};
}

AdmissionVerdict judge_network_key(const NetworkKeys& keys, const SessionFacts& session, Admission message) {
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

}  // namespace

std::string request_admission(const NetworkKeys& keys, const SessionFacts& session, const Gate* gate) {
  Admission request;
  if (!keys.empty()) request.set_proof(prove(keys.front(), "client", session));
  if (gate != nullptr) request.set_grant(gate->own_grant());
  return request.SerializeAsString();
}

AdmissionVerdict judge_client(const NetworkKeys& keys, const SessionFacts& session, std::string_view request,
                              Gate* gate) {
  Admission message;
  if (!parse(message, request)) return refuse(Admission::WRONG_KEY, "its request was malformed");
  AdmissionVerdict by_key = judge_network_key(keys, session, message);
  if (gate == nullptr) return by_key;
  switch (gate->judge(session.client, message.grant(), static_cast<bool>(by_key.admitted))) {
    case Gate::Verdict::NetworkKeyRequired:
      return by_key;
    case Gate::Verdict::GrantRequired:
      return refuse(Admission::GRANT_REQUIRED,
                    fmt::format("its key {} is no member", session.client.fingerprint()));
    case Gate::Verdict::Revoked:
      return refuse(Admission::REVOKED, fmt::format("its key {} is revoked", session.client.fingerprint()),
                    gate->revocation_of(session.client));
    case Gate::Verdict::Admitted:
      break;
  }
  Admission addition;
  addition.set_grant(gate->own_grant());
  return {(by_key.admitted ? by_key.answer : std::string()) + addition.SerializeAsString(), {}};
}

std::optional<AdmissionVerdict> greet_newcomer(std::string_view request, const Gate* gate) {
  Admission message;
  if (!parse(message, request) || message.network().empty()) return std::nullopt;
  if (gate == nullptr || gate->own_grant().empty() || to_hex(message.network()) != gate->network())
    return refuse(Admission::OTHER_NETWORK, "its token is for another network");
  Admission answer;
  answer.set_root(gate->root());
  answer.set_grant(gate->own_grant());
  return AdmissionVerdict{answer.SerializeAsString(), {}};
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

Result<void> judge_server(const NetworkKeys& keys, const SessionFacts& session, std::string_view answer,
                          Gate* gate) {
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
    case Admission::GRANT_REQUIRED:
      return refused(
          "refused: that network admits only its members; get a token with 'chordctl invite', and give it "
          "with --invite");
    case Admission::REVOKED:
      if (gate != nullptr) gate->hear_revocation(message.revocation());
      return refused("refused: this peer's key is revoked");
    default:
      return refused("refused, for a reason that this version does not know");
  }
  const bool has_key = keys.empty() || key_behind(message.proof(), keys, "server", session) != nullptr;
  const auto by_key = has_key ? Gate::Verdict::Admitted : Gate::Verdict::NetworkKeyRequired;
  const auto verdict = gate != nullptr ? gate->judge(session.server, message.grant(), has_key) : by_key;
  if (verdict == Gate::Verdict::Admitted) return {};
  if (verdict == Gate::Verdict::Revoked) return refused("its key is revoked");
  if (verdict == Gate::Verdict::GrantRequired) return refused("it is no member of this network");
  return refused("it does not have this peer's network key");
}

}  // namespace chordd
