#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "chord/data.hpp"
#include "chord/event.hpp"

// The one spelling of each value, in tables, JSON and graphs alike.
namespace chordd::view {

std::string_view word_for(chord::Role role);
std::string_view word_for(chord::LinkKind kind);
std::string_view word_for(chord::NatMapping mapping);
std::string_view word_for(chord::NatFiltering filtering);
std::string_view word_for(chord::Scope scope);
std::string_view word_for(chord::RangeCondition condition);
/// What is amiss with a peer's ranges of the store; empty if nothing is.
std::string describe(const chord::StoreHealth& health);
std::string joined(const std::vector<std::string>& words);
/// Such as "1 key" or "2 keys". Without a `plural`, the noun takes an s.
std::string counted(std::uint64_t count, std::string_view noun, std::string_view plural = {});
std::string_view word_for(chord::EventKind kind);
std::string_view word_for(chord::ErrorCode code);
/// What was found, as a sentence without its full stop; empty if nothing was.
std::string describe(const chord::NatInfo& nat);
std::string ring_id_text(std::uint64_t id);
std::string job_id_text(std::uint64_t id);
/// Such as 250ms, 1.5s, 12m30s or 3h05m.
std::string duration_text(std::chrono::milliseconds duration);
double milliseconds(std::chrono::microseconds duration);
std::string milliseconds_text(std::chrono::microseconds duration);

}  // namespace chordd::view
