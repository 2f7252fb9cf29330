#include "ports/ports.hpp"

#include <csignal>
#include <cstdio>
#include <cstdlib>

#include <unistd.h>
#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "cli/reader.hpp"

namespace chordd::cli {
namespace {

ports::Options port_options(const Arguments& arguments) {
  const auto say_ready = [](const std::string& address) {
    std::fputs((address.empty() ? "listening\n" : "listening on " + address + "\n").c_str(), stderr);
  };
  return {arguments.socket, arguments.timeout(), warn, say_ready};
}

/// A log that nobody reads any more is not to end the connections.
void outlast_the_log() {
  std::signal(SIGPIPE, SIG_IGN);
}

/// The threads of connections may still run, so nothing is to be destroyed.
[[noreturn]] void end_serving(const chord::Error& error) {
  std::_Exit(report(error));
}

}  // namespace

int run_expose(const Arguments& arguments) {
  outlast_the_log();
  end_serving(ports::expose({arguments.service, arguments.address, arguments.allowed, arguments.reconnect},
                            port_options(arguments)));
}

int run_forward(const Arguments& arguments) {
  outlast_the_log();
  end_serving(
      ports::forward(arguments.address, {arguments.subject, arguments.service}, port_options(arguments)));
}

int run_connect(const Arguments& arguments) {
  // ssh sends it to its ProxyCommand when it is done, just before the end of the input. That is no reset.
  if (isatty(STDIN_FILENO) == 0) std::signal(SIGHUP, SIG_IGN);
  const auto ended = ports::connect({arguments.subject, arguments.service}, port_options(arguments));
  if (!ended && reader_has_gone()) end_for_lack_of_reader();
  return status_of(ended);
}

}  // namespace chordd::cli
