#pragma once

#include "core/identity.hpp"
#include "core/result.hpp"
#include "proto/roster.pb.h"

namespace chordd {

namespace wire = chord::wire;

inline constexpr std::size_t token_secret_size = 16;
inline constexpr int most_token_addresses = 6;

/// One word of letters and digits.
std::string spell_token(const wire::Token& token);
/// White space and case make no difference. The error never repeats the token.
Result<wire::Token> read_token(std::string_view text);

/// Shows that whoever has the secret wants that key let in, and is of no use for another.
std::string redemption_proof(std::string_view secret, const PublicKey& key);
/// What the authority signs when it refuses.
std::string refusal_text(wire::Redemption::Outcome outcome, const wire::Redeem& request);
Error explain_refusal(wire::Redemption::Outcome outcome);

}  // namespace chordd
