#include "sim/arguments.hpp"

#include <CLI/CLI.hpp>

#include "core/version.hpp"

namespace chordd::sim {
namespace {

constexpr const char* examples = R"(Examples:
  chord-sim config/scenarios/churn.toml --report churn.html
  chord-sim config/scenarios/path-length.toml --peers 4096 --set ring.long_links=symphony --json
  chord-sim config/scenarios/chaos.toml --seed 7 --verbose

Exit status: 0 passed; 1 an invariant broke or the network did not converge; 2 wrong usage or a bad file.)";

std::string for_shell(std::string_view word) {
  constexpr std::string_view plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./=%,:";
  if (!word.empty() && word.find_first_not_of(plain) == std::string_view::npos) return std::string(word);
  std::string quoted = "'";
  for (const char letter : word) quoted += letter == '\'' ? "'\\''" : std::string(1, letter);
  return quoted + "'";
}

}  // namespace

std::string Arguments::replay(std::string_view program, std::uint64_t seed) const {
  std::string command = fmt::format("{} {} --seed {}", for_shell(program), for_shell(scenario), seed);
  for (const std::string& assignment : assignments) {
    if (!assignment.starts_with("seed=")) command += " --set " + for_shell(assignment);
  }
  return matrix.empty() ? command : command + " --rtt-matrix " + for_shell(matrix);
}

Result<std::optional<Arguments>> parse_arguments(int argc, const char* const* argv) {
  Arguments arguments;
  std::string seed;
  std::string peers;
  CLI::App app("Runs the daemon's own peer code by the thousand, on a virtual clock and network.",
               "chord-sim");
  app.footer(examples);
  app.option_defaults()->multi_option_policy(CLI::MultiOptionPolicy::TakeLast);
  app.set_version_flag("--version", "chord-sim " + std::string(version));
  app.add_option("SCENARIO", arguments.scenario, "A TOML file")->type_name("FILE")->required();
  const auto* has_seed = app.add_option("--seed", seed, "Decides everything that happens")->type_name("N");
  const auto* has_peers = app.add_option("--peers", peers, "How many peers start")->type_name("N");
  app.add_option("--set", arguments.assignments,
                 "A key of the scenario or a setting of the peers; repeatable")
      ->type_name("KEY=VALUE")
      ->allow_extra_args(false)
      ->take_all();
  app.add_option("--rtt-matrix", arguments.matrix, "Measured round-trip times, in ms")->type_name("FILE");
  app.add_flag("--json", arguments.json, "Print one JSON object");
  app.add_option("--report", arguments.report, "Write a page with the ring and plots")
      ->type_name("FILE.html");
  app.add_option("--topology", arguments.topology, "Write the last topology as .gml, .net (Pajek) or .dot")
      ->type_name("FILE");
  app.add_flag("--verbose", arguments.verbose, "Print the peers' logs, and each failure");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() != 0) return invalid("{}; see chord-sim --help", error.what());
    app.exit(error);
    return std::optional<Arguments>();
  }
  if (*has_seed) arguments.assignments.push_back("seed=" + seed);
  if (*has_peers) arguments.assignments.push_back("peers=" + peers);
  return std::optional(std::move(arguments));
}

}  // namespace chordd::sim
