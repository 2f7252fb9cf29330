#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/nat_traversal.hpp"

namespace chordd {

/// A STUN binding message, of RFC 5389 and 5780 or of the classic RFC 3489.
struct StunPacket {
  enum class Kind { Question, Answer, Refusal };

  /// Empty if it is anything else.
  static std::optional<StunPacket> decode(std::string_view bytes);
  /// A transaction that begins with the cookie of RFC 5389, which classic servers take for a part of it.
  static std::string transaction_from(std::string_view random_bytes);
  std::string encode() const;

  Kind kind = Kind::Question;
  std::string transaction;
  StunChange change = StunChange::None;
  /// Of an answer. `other` is never encoded.
  std::optional<Address> mapped;
  std::optional<Address> other;
  /// Of a question: attributes that must be understood, and are not. Of a refusal: those that are refused.
  std::vector<std::uint16_t> unknown;
};

}  // namespace chordd
