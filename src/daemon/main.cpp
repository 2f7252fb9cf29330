#include <cstdio>
#include <exception>

#include "core/settings_toml.hpp"
#include "core/text.hpp"
#include "daemon/daemon.hpp"
#include "node/credentials.hpp"

namespace chordd {
namespace {

Result<void> run(int argc, const char* const* argv) {
  const auto command_line = parse_command_line(argc, argv);
  if (!command_line) return command_line.error();
  if (!*command_line) return {};
  const auto settings = load_settings(**command_line);
  if (!settings) return settings.error();
  switch ((*command_line)->action) {
    case CommandLine::Action::PrintConfig:
      std::fputs(to_toml(*settings).c_str(), stdout);
      return {};
    case CommandLine::Action::CheckConfig:
      if (const auto keys = read_network_keys(settings->network_key); !keys) return keys.error();
      std::puts("the configuration is valid");
      return {};
    case CommandLine::Action::Run:
      break;
  }
  return run_daemon(**command_line, *settings);
}

int report(const Error& error) {
  std::fprintf(stderr, "chordd: %s\n", escape(error.message).c_str());
  return error.code == ErrorCode::InvalidArgument ? 2 : 1;
}

}  // namespace
}  // namespace chordd

int main(int argc, char** argv) {
  try {
    const auto result = chordd::run(argc, argv);
    return result ? 0 : chordd::report(result.error());
  } catch (const std::exception& error) {
    return chordd::report({chord::ErrorCode::Failed, error.what()});
  }
}
