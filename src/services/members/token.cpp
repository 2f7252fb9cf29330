#include "services/members/token.hpp"

#include <algorithm>

#include <array>
#include "core/address.hpp"
#include "core/digest.hpp"
#include "core/payload.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::string_view token_family = "chord";
constexpr std::string_view token_version = "1";
/// Of RFC 4648.
constexpr std::string_view base32 = "abcdefghijklmnopqrstuvwxyz234567";
constexpr std::size_t checksum_size = 4;
constexpr std::size_t network_size = 16;
constexpr std::size_t longest_token_text = 8192;

std::string to_base32(std::string_view bytes) {
  std::string text;
  unsigned pending = 0;
  unsigned bits = 0;
  for (const char byte : bytes) {
    pending = pending << 8U | static_cast<unsigned char>(byte);
    for (bits += 8; bits >= 5; bits -= 5) text += base32[pending >> (bits - 5) & 31U];
  }
  if (bits > 0) text += base32[pending << (5 - bits) & 31U];
  return text;
}

std::optional<std::string> from_base32(std::string_view text) {
  std::string bytes;
  unsigned pending = 0;
  unsigned bits = 0;
  for (const char letter : text) {
    const std::size_t value = base32.find(letter);
    if (value == std::string_view::npos) return std::nullopt;
    pending = pending << 5U | static_cast<unsigned>(value);
    bits += 5;
    if (bits < 8) continue;
    bits -= 8;
    bytes += static_cast<char>(pending >> bits & 255U);
  }
  return to_base32(bytes) == text ? std::optional(bytes) : std::nullopt;
}

std::string checksum_of(std::string_view bytes) {
  return sha256(bytes).substr(0, checksum_size);
}

/// Quotes go too. Mail and chat programs add the last two kinds of blank.
std::string without_blanks(std::string_view text) {
  std::string rest;
  while (!text.empty()) {
    constexpr std::array<std::string_view, 8> blanks{"\"", "'", " ", "\t", "\r", "\n", "\u00a0", "\u200b"};
    const auto* blank =
        std::ranges::find_if(blanks, [&](std::string_view each) { return text.starts_with(each); });
    if (blank == blanks.end()) rest += text.front();
    text.remove_prefix(blank == blanks.end() ? 1 : blank->size());
  }
  return rest;
}

bool is_complete(const wire::Token& token) {
  return token.network().size() == network_size && token.secret().size() == token_secret_size &&
         !token.addresses().empty() && token.addresses_size() <= most_token_addresses &&
         std::ranges::all_of(token.addresses(),
                             [](const std::string& each) { return static_cast<bool>(Address::parse(each)); });
}

}  // namespace

std::string spell_token(const wire::Token& token) {
  const std::string bytes = token.SerializeAsString();
  return fmt::format("{}{}{}", token_family, token_version, to_base32(bytes + checksum_of(bytes)));
}

Result<wire::Token> read_token(std::string_view text) {
  const std::string word = lower_ascii(without_blanks(text.substr(0, longest_token_text)));
  if (!word.starts_with(token_family))
    return invalid("that is no token; one from 'chordctl invite' begins with '{}{}'", token_family,
                   token_version);
  const std::string_view rest = std::string_view(word).substr(token_family.size());
  if (!rest.starts_with(token_version)) return invalid("the token is damaged, or is from a later release");
  const std::string bytes = from_base32(rest.substr(token_version.size())).value_or("");
  const std::string_view fields =
      std::string_view(bytes).substr(0, bytes.size() - std::min(bytes.size(), checksum_size));
  wire::Token token;
  if (!bytes.ends_with(checksum_of(fields)) || !parse(token, fields) || !is_complete(token))
    return invalid("the token is damaged: a part is missing or has been changed; copy it again");
  return token;
}

std::string redemption_proof(std::string_view secret, const PublicKey& key) {
  return sha256(fmt::format("chord redeem{}{}", secret, key.bytes));
}

std::string refusal_text(wire::Redemption::Outcome outcome, const wire::Redeem& request) {
  return fmt::format("chord refusal {} {:016x} {:016x} {} {}", static_cast<int>(outcome),
                     request.authority_host(), request.invitation(), to_hex(request.proof()),
                     to_hex(request.key()));
}

Error explain_refusal(wire::Redemption::Outcome outcome) {
  switch (outcome) {
    case wire::Redemption::AUTHORITY_SILENT:
      return {ErrorCode::Unreachable, "the host that has made the token does not answer; it must be running"};
    case wire::Redemption::USED:
      return invalid("the token has been used by another host; ask for a new one");
    case wire::Redemption::EXPIRED:
      return invalid("the token has expired; ask for a new one");
    case wire::Redemption::WITHDRAWN:
      return invalid("the token has been withdrawn");
    case wire::Redemption::NAME_TAKEN:
      return invalid("the token's name has meanwhile been given to another host");
    case wire::Redemption::KEY_TAKEN:
      return invalid("this host's key is a member under another name; remove identity.key to get a new one");
    case wire::Redemption::KEY_REVOKED:
      return invalid("this host's key is revoked; start it with an empty state directory");
    default:
      return invalid("the host that has made the token no longer knows it; ask for a new one");
  }
}

}  // namespace chordd
