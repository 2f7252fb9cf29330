#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "chord/event.hpp"

// The one spelling of each value, in tables, JSON and graphs alike.
namespace chordd::view {

std::string_view word_for(chord::Role role);
std::string_view word_for(chord::LinkKind kind);
std::string_view word_for(chord::Scope scope);
std::string_view word_for(chord::EventKind kind);
std::string_view word_for(chord::ErrorCode code);
std::string ring_id_text(std::uint64_t id);

}  // namespace chordd::view
