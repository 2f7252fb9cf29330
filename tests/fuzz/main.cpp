// The entry for libFuzzer. CHORD_FUZZ names the target; scripts/fuzz sets it.

#include <cstdint>
#include <cstdlib>

#include "fuzz/targets.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  static const char* const name = std::getenv("CHORD_FUZZ");
  static const auto target = chordd::fuzz::targets.at(name != nullptr ? name : "");
  target({reinterpret_cast<const char*>(data), size});
  return 0;
}
