#include <cstdio>
#include <exception>

#include "core/settings_toml.hpp"
#include "core/text.hpp"
#include "daemon/daemon.hpp"
#include "nats/handshake.hpp"
#include "node/credentials.hpp"

namespace chordd {
namespace {

Result<void> print(const std::string& text) {
  if (std::fputs(text.c_str(), stdout) >= 0 && std::fflush(stdout) == 0) return {};
  return make_error(ErrorCode::Failed, "cannot write to standard output: {}", describe_errno(errno));
}

Result<void> run(int argc, const char* const* argv) {
  const auto command_line = parse_command_line(argc, argv);
  if (!command_line) return command_line.error();
  if (!*command_line) return {};
  const auto settings = load_settings(**command_line);
  if (!settings) return settings.error();
  switch ((*command_line)->action) {
    case CommandLine::Action::PrintConfig:
      return print(to_toml(*settings));
    case CommandLine::Action::PrintSample:
      return print(sample_configuration());
    case CommandLine::Action::PrintReference:
      return print(settings_reference());
    case CommandLine::Action::CheckConfig:
      if (const auto keys = read_network_keys(settings->network_key); !keys) return keys.error();
      if (const auto access = nats::load_access(*settings); !access) return access.error();
      return print("the configuration is valid\n");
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
  } catch (const std::bad_alloc&) {
    std::fputs("chordd: memory has run out\n", stderr);
    return 1;
  } catch (const std::exception& error) {
    return chordd::report({chord::ErrorCode::Failed, error.what()});
  }
}
