#include "sim/delays.hpp"
#include "sim/scenario.hpp"
#include "support/matchers.hpp"

namespace chordd::test {
namespace {

using sim::Amount;
using sim::RttMatrix;
using sim::Scenario;

Result<Scenario> scenario(std::string_view text) {
  return Scenario::parse(text, "s.toml");
}

Result<RttMatrix> matrix(std::string_view text) {
  return RttMatrix::parse(text, "m.tsv");
}

TEST(ScenarioFile, AnErrorHasItsLineAndCause) {
  EXPECT_TRUE(rejected(scenario("peers = 5\n[[phase]]\ncrahs = 1"),
                       "s.toml:3: unknown key 'crahs'; did you mean 'crash'?"));
  EXPECT_TRUE(
      rejected(scenario("[[phase]]\njoin = '5 a second'"), "s.toml:2: join: '5 a second' is not an amount"));
  EXPECT_TRUE(rejected(scenario("\n[[phase]]\njoin = '5/s'"), "s.toml:3: the phase '1' needs a duration"));
  EXPECT_TRUE(rejected(scenario("[phase]\njoin = 1"), "s.toml:2: write each phase as [[phase]]"));
  EXPECT_TRUE(rejected(scenario("[[phase]]\ncrash = 0.5"), "s.toml:2: crash: '0.5' is not a whole count"));
  EXPECT_TRUE(rejected(scenario("[[phase]]\nseed = 3"), "s.toml:2: this is no key of a phase"));
  EXPECT_TRUE(rejected(scenario("peers = 0"), "s.toml:1: peers: '0' is not a whole number from 1"));
  EXPECT_TRUE(rejected(scenario("[world]\nloss = 10"), "s.toml:2: world.loss: '10' is not a share"));
  EXPECT_TRUE(rejected(scenario("[world]\nhash = 'crc'"), "s.toml:2: world.hash: OpenSSL has no digest"));
  EXPECT_TRUE(rejected(scenario("[settings]\nring.sucessors = 1"), "s.toml:2: unknown setting"));
  EXPECT_TRUE(rejected(scenario("[settings]\nname = 'x'"), "set by the simulator"));
  EXPECT_TRUE(rejected(scenario("\n\npeers = = 1"), "s.toml:3: not valid TOML"));
}

TEST(ScenarioFile, AnyKeyCanBeSetFromOutside) {
  Scenario changed = *scenario("[[phase]]\nname = 'churn'\nduration = '1m'");
  for (const char* assignment :
       {"world.nat=50%", "ring.successors=3", "role=edge", "phase.churn.duration=2m"}) {
    EXPECT_TRUE(succeeded(changed.assign(assignment)));
  }
  EXPECT_EQ(changed.nat, 0.5);
  EXPECT_EQ(changed.settings.ring_successors, 3U);
  EXPECT_EQ(changed.settings.role, RoleSetting::Edge);
  EXPECT_EQ(changed.phases[0].duration.high, 2min);
  EXPECT_TRUE(rejected(changed.assign("phase.calm.duration=1s"), "names no phase"));
}

TEST(Amount, IsACountAShareOrARate) {
  Random random(1);
  const auto draw = [&](const char* text) { return Amount::parse(text)->draw(random, 200, 10min); };
  EXPECT_EQ(draw("7"), 7U);
  EXPECT_EQ(draw("50%"), 100U);
  EXPECT_EQ(draw("0.5/s"), 300U);
  EXPECT_EQ(draw("25%/m"), 500U);
  EXPECT_EQ(draw("1/5m"), 2U);
  std::set<std::size_t> drawn;
  for (int i = 0; i < 100; ++i) drawn.insert(draw("2..4"));
  EXPECT_EQ(drawn, (std::set<std::size_t>{2, 3, 4}));
}

TEST(MatrixFile, ReadsTheSameWithAnySeparator) {
  for (const char* text : {"0\t1.5\n2\t0", "# ms\n 0   1.5 \n\n2 0\n", "0,1.5,\n\"2\",0,", "0;1,5\n2;0\n;\n",
                           "\t1.5e0\n2\t\n"}) {
    ASSERT_TRUE(succeeded(matrix(text))) << text;
    EXPECT_EQ(matrix(text)->ms, (std::vector<double>{0, 1.5, 2, 0})) << text;
  }
}

TEST(MatrixFile, FillsGapsFromTheWayBackOrTheBestDetour) {
  EXPECT_EQ(matrix("0 10 0\n0 0 5\nNaN -1 0")->ms, (std::vector<double>{0, 10, 15, 10, 0, 5, 15, 5, 0}));
  EXPECT_EQ(sim::matrix_delays(*matrix("0 10\n30 0"))(1, 2), 15ms);
}

TEST(MatrixFile, AnErrorHasItsLineAndCause) {
  EXPECT_TRUE(rejected(matrix("0 1\n\n1 fast"), "m.tsv:3: column 2: 'fast' is not a round-trip time"));
  EXPECT_TRUE(rejected(matrix("0 1 1\n1 0\n1 1 0"), "m.tsv:2: this row has 2 columns"));
  EXPECT_TRUE(rejected(matrix("0 0\n0 0"), "no measurement"));
  EXPECT_TRUE(rejected(matrix(""), "two rows"));
}

TEST(SyntheticWorld, HasTheMeanDelayAskedFor) {
  const sim::Delays delays = sim::synthetic_delays(50ms, 7);
  Duration total{};
  for (std::size_t from = 0; from < 1000; ++from) total += delays(from, (from * 31 + 500) % 997);
  EXPECT_NEAR(static_cast<double>(total.count()) / 1e6, 50, 4);
}

}  // namespace
}  // namespace chordd::test
