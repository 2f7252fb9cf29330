#pragma once

#include <string>
#include <string_view>

#include "core/identity.hpp"
#include "core/transport.hpp"
#include "net/network_keys.hpp"

namespace chordd {

/// What a proof of the network key is bound to, so that it is worthless in any other session or direction.
struct SessionFacts {
  std::string exporter;
  PublicKey client;
  PublicKey server;
};

/// The client's first frame.
std::string request_admission(const NetworkKeys& keys, const SessionFacts& session,
                              const Gate* gate = nullptr);

struct AdmissionVerdict {
  /// The server's first frame. To a client that is refused it gives the reason and no proof.
  std::string answer;
  Result<void> admitted;
};

AdmissionVerdict judge_client(const NetworkKeys& keys, const SessionFacts& session, std::string_view request,
                              Gate* gate = nullptr);
Result<void> judge_server(const NetworkKeys& keys, const SessionFacts& session, std::string_view answer,
                          Gate* gate = nullptr);

/// Empty unless the client is a newcomer with a token. Then it is `admitted` only to redeem that.
std::optional<AdmissionVerdict> greet_newcomer(std::string_view request, const Gate* gate);

/// Adds to the server's first frame that the client should dial again with small segments.
void ask_for_small_segments(std::string& answer);
bool asks_for_small_segments(std::string_view answer);

}  // namespace chordd
