#pragma once

#include <string>
#include <string_view>

#include "chord/node.hpp"
#include "view/json.hpp"

namespace chordd::cli {

using view::Json;

void print(std::string_view text);
/// One line of ASCII, so that no control character of a peer's reaches a terminal.
void print_json(const Json& object);
/// With the payload as that field if it is UTF-8, and else as `base64`.
void print_json(Json object, const std::string& payload, const char* field = "text");
/// An object, in which the values of a name that repeats are joined by commas, as in HTTP.
Json json_of_headers(const chord::Headers& headers);
/// The exact bytes; on a terminal a line, with the control characters other than line breaks and tabs
/// escaped.
void print_bytes(std::string_view bytes);
std::string terminal_text(std::string_view bytes);

int exit_status_of(const chord::Error& error);
/// Writes one line to standard error, and returns the exit status for it.
int report(const chord::Error& error);
/// The same for trouble that the command outlasts.
void warn(std::string_view text);
/// Keeps a line of progress at the foot of standard error, which must be a terminal, until the next line is
/// written there. An empty one removes it.
void show_status_line(const std::string& line);
/// Writes the line that goes with a provisional answer or write.
void warn_provisional(std::string_view consequence);

template <class T>
int status_of(const chord::Result<T>& result) {
  return result ? 0 : report(result.error());
}

}  // namespace chordd::cli
