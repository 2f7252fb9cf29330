#include "cli/output.hpp"

#include <openssl/evp.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>

namespace chordd::cli {
namespace {

std::atomic<bool> status_line_shown = false;

}  // namespace

void print(std::string_view text) {
  std::fwrite(text.data(), 1, text.size(), stdout);
}

void print_json(const Json& object) {
  print(object.dump(-1, ' ', true) + "\n");
}

void print_json(Json object, const std::string& payload, const char* field) {
  object[field] = payload;
  try {
    print_json(object);
  } catch (const Json::type_error&) {  // It is not UTF-8.
    std::string text(4 * ((payload.size() + 2) / 3) + 1, '\0');
    EVP_EncodeBlock(reinterpret_cast<unsigned char*>(text.data()),
                    reinterpret_cast<const unsigned char*>(payload.data()), static_cast<int>(payload.size()));
    text.pop_back();
    object.erase(field);
    object["base64"] = text;
    print_json(object);
  }
}

Json json_of_headers(const chord::Headers& headers) {
  Json object = Json::object();
  for (const auto& [name, value] : headers) {
    Json& entry = object[chord::printable(name)];
    entry = (entry.is_null() ? "" : entry.get<std::string>() + ", ") + chord::printable(value);
  }
  return object;
}

void print_bytes(std::string_view bytes) {
  if (isatty(STDOUT_FILENO) != 1) return print(bytes);
  print(terminal_text(bytes) + (bytes.ends_with('\n') ? "" : "\n"));
}

std::string terminal_text(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    const std::size_t end = std::min(bytes.find_first_of("\n\t"), bytes.size());
    text.append(chord::printable(bytes.substr(0, end))).append(bytes.substr(end, 1));
    bytes.remove_prefix(std::min(end + 1, bytes.size()));
  }
  return text;
}

void warn_provisional(std::string_view consequence) {
  std::fflush(stdout);
  const std::string line =
      "chordctl: provisional: " + std::string(consequence) + "; see 'chordctl store status'\n";
  std::fputs(line.c_str(), stderr);
}

void show_status_line(const std::string& line) {
  const bool was_shown = status_line_shown.exchange(!line.empty());
  if (was_shown || !line.empty()) std::fprintf(stderr, "\r%s\x1b[K", line.c_str());
}

void warn(std::string_view text) {
  show_status_line({});
  std::fprintf(stderr, "chordctl: %s\n", chord::printable(text).c_str());
}

int report(const chord::Error& error) {
  std::fflush(stdout);
  warn(error.message);
  return exit_status_of(error);
}

int exit_status_of(const chord::Error& error) {
  if (error.code == chord::ErrorCode::NoDaemon) return 3;
  return error.code == chord::ErrorCode::InvalidArgument ? 2 : 1;
}

}  // namespace chordd::cli
