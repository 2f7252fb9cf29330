#pragma once

#include <string_view>

#include "chord/message.hpp"
#include "core/result.hpp"

namespace chordd {

constexpr bool is_broadcast(chord::Scope scope) {
  return scope >= chord::Scope::All;
}

Result<void> check_destination(const chord::Destination& to, std::string_view channel);
Error too_large(std::size_t limit);

}  // namespace chordd
