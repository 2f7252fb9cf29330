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
/// With the payload as the field `text` if it is UTF-8, and else as `base64`.
void print_json(Json object, const std::string& payload);
/// The exact bytes; on a terminal a line, with the control characters other than line breaks and tabs
/// escaped.
void print_bytes(std::string_view bytes);
std::string terminal_text(std::string_view bytes);
/// The fields name, ring_id and address.
Json json_of(const chord::PeerInfo& peer);
double milliseconds(std::chrono::microseconds duration);
std::string milliseconds_text(std::chrono::microseconds duration);

/// Writes one line to standard error, and returns the exit status for it.
int report(const chord::Error& error);

template <class T>
int status_of(const chord::Result<T>& result) {
  return result ? 0 : report(result.error());
}

}  // namespace chordd::cli
