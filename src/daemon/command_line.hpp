#pragma once

#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "core/result.hpp"
#include "core/settings.hpp"

namespace chordd {

struct CommandLine {
  enum class Action { Run, CheckConfig, PrintConfig, PrintSample, PrintReference };

  Action action = Action::Run;
  std::string config_file;
  /// KEY=VALUE, from --set and then from the flags, so that the flags win.
  std::vector<std::string> assignments;
};

/// Empty if it only asked for the help or the version, which have then been printed.
Result<std::optional<CommandLine>> parse_command_line(int argc, const char* const* argv);

/// The defaults, then the file, then the command line. The state directory and the socket are filled in.
Result<Settings> load_settings(const CommandLine& command_line);

}  // namespace chordd
