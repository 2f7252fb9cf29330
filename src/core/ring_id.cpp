#include "core/ring_id.hpp"

#include <fmt/core.h>

#include "core/digest.hpp"

namespace chordd {

RingId RingId::of(std::string_view key) {
  return {leading_bits(sha256(key))};
}

std::string RingId::hex() const {
  return fmt::format("{:016x}", value);
}

}  // namespace chordd
