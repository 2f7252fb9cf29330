#include "cli/output.hpp"

#include <fmt/core.h>

#include <cstdio>

#include "view/words.hpp"

namespace chordd::cli {

void print(std::string_view text) {
  std::fwrite(text.data(), 1, text.size(), stdout);
}

void print_json(const Json& object) {
  print(object.dump(-1, ' ', true) + "\n");
}

Json json_of(const chord::PeerInfo& peer) {
  return {{"name", peer.name}, {"ring_id", view::ring_id_text(peer.ring_id)}, {"address", peer.address}};
}

double milliseconds(std::chrono::microseconds duration) {
  return std::chrono::duration<double, std::milli>(duration).count();
}

std::string milliseconds_text(std::chrono::microseconds duration) {
  return fmt::format("{:.2f} ms", milliseconds(duration));
}

int report(const chord::Error& error) {
  std::fflush(stdout);
  std::fprintf(stderr, "chordctl: %s\n", chord::printable(error.message).c_str());
  if (error.code == chord::ErrorCode::NoDaemon) return 3;
  return error.code == chord::ErrorCode::InvalidArgument ? 2 : 1;
}

}  // namespace chordd::cli
