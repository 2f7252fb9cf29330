#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

#include "core/random.hpp"
#include "fuzz/targets.hpp"

namespace chordd::fuzz {
namespace {

class Fuzz : public testing::TestWithParam<std::string> {};

TEST_P(Fuzz, TheKeptInputsAndSomeRandomOnesDoNoHarm) {
  const auto target = targets.at(GetParam());
  for (const auto& entry : std::filesystem::directory_iterator("tests/fixtures/fuzz/" + GetParam())) {
    std::ifstream file(entry.path(), std::ios::binary);
    EXPECT_NO_THROW(target(std::string(std::istreambuf_iterator<char>(file), {}))) << entry.path();
  }
  for (std::uint64_t seed = 1; seed <= 20; ++seed) {
    Random random(seed);
    std::string input(100 * seed, '\0');
    for (char& byte : input) byte = static_cast<char>(random.next());
    EXPECT_NO_THROW(target(input)) << "seed " << seed;
  }
}

INSTANTIATE_TEST_SUITE_P(Targets, Fuzz,
                         testing::Values("frames", "stun", "addresses", "files", "state", "api", "peer",
                                         "nats", "tokens", "roster"),
                         [](const auto& each) { return each.param; });

}  // namespace
}  // namespace chordd::fuzz
