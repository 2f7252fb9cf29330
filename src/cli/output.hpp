#pragma once

#include <chrono>
#include <nlohmann/json.hpp>
#include <string>
#include <string_view>

#include "chord/node.hpp"

namespace chordd::cli {

using Json = nlohmann::ordered_json;

void print(std::string_view text);
/// One line of ASCII, so that no control character of a peer's reaches a terminal.
void print_json(const Json& object);
/// The fields name, ring_id and address.
Json json_of(const chord::PeerInfo& peer);
double milliseconds(std::chrono::microseconds duration);
std::string milliseconds_text(std::chrono::microseconds duration);

/// Writes one line to standard error, and returns the exit status for it.
int report(const chord::Error& error);

}  // namespace chordd::cli
