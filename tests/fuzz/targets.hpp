#pragma once

#include <map>
#include <source_location>
#include <stdexcept>
#include <string>
#include <string_view>

/// Each target takes any bytes. It throws if what must hold for all input does not. They find their
/// fixtures from the root of the checkout.
namespace chordd::fuzz {

void frames(std::string_view input);
void stun(std::string_view input);
void addresses(std::string_view input);
void files(std::string_view input);
void state(std::string_view input);
void api(std::string_view input);
void peer(std::string_view input);
void nats_commands(std::string_view input);
void tokens(std::string_view input);
void roster(std::string_view input);

inline const std::map<std::string, void (*)(std::string_view)> targets{
    {"frames", frames}, {"stun", stun}, {"addresses", addresses}, {"files", files},   {"state", state},
    {"api", api},       {"peer", peer}, {"nats", nats_commands},  {"tokens", tokens}, {"roster", roster}};

inline void require(bool holds, const std::source_location where = std::source_location::current()) {
  if (!holds) throw std::logic_error(where.file_name() + (":" + std::to_string(where.line())));
}

}  // namespace chordd::fuzz
