#include "core/identity.hpp"

#include "core/digest.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {
constexpr std::size_t fingerprint_bytes = 16;
}

std::string PublicKey::fingerprint() const {
  return to_hex(sha256(bytes).substr(0, fingerprint_bytes));
}

PeerId PublicKey::peer_id() const {
  return PeerId{leading_bits(sha256(bytes))};
}

bool looks_like_fingerprint(std::string_view text) {
  return text.size() == 2 * fingerprint_bytes && is_hex(text);
}

}  // namespace chordd
