#include <fcntl.h>
#include <unistd.h>

#include <cstdio>
#include <thread>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "cli/supervisor.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using chord::Node;

/// The daemon may not be up yet, or may be restarted meanwhile.
chord::Result<Node> connect_when_ready(const Arguments& arguments) {
  using std::chrono::steady_clock;
  const auto deadline = steady_clock::now() + arguments.timeout();
  const auto left = [&] {
    return std::chrono::ceil<std::chrono::milliseconds>(deadline - steady_clock::now());
  };
  for (;; std::this_thread::sleep_for(20ms)) {
    auto node = Node::connect(arguments.socket, std::max(left(), 1000ms));
    const auto ready = node ? node->wait_ready(left()) : node.error();
    if (ready) return node;
    const chord::ErrorCode code = ready.error().code;
    if (left() <= 0ms || (code != chord::ErrorCode::NoDaemon && code != chord::ErrorCode::TimedOut)) {
      return ready.error();
    }
  }
}

/// For --reconnect. The daemon may not be up yet.
chord::Result<Node> connect_for_good(const Arguments& arguments) {
  const auto begun = std::chrono::steady_clock::now();
  for (bool said = false;; std::this_thread::sleep_for(100ms)) {
    auto node = Node::connect(arguments.socket, arguments.timeout());
    if (node) {
      node->enable_reconnect([listens = arguments.run != run_map](bool connected) {
        if (!connected) return warn("the daemon has gone away; waiting for it to return");
        if (listens) std::fputs("listening\n", stderr);
      });
      // A subscription would fail while it is still joining. If that takes long, the command says why.
      if (said) static_cast<void>(node->wait_ready(chord::forever));
      return node;
    }
    const bool given_up =
        arguments.time_limit && std::chrono::steady_clock::now() - begun >= *arguments.time_limit;
    if (given_up || node.error().code != chord::ErrorCode::NoDaemon) return node;
    if (!std::exchange(said, true)) warn(node.error().message + "; waiting for it");
  }
}

/// A closed one would otherwise become the daemon's socket. It is opened the wrong way round, so using it
/// fails.
void occupy_standard_descriptors() {
  for (const int number : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(number, F_GETFD) < 0) open("/dev/null", number == STDIN_FILENO ? O_WRONLY : O_RDONLY);
  }
}

int run(const Arguments& arguments) {
  if (arguments.run_alone != nullptr) return arguments.run_alone(arguments);
  auto node = arguments.awaits_daemon ? connect_when_ready(arguments)
              : arguments.reconnect   ? connect_for_good(arguments)
                                      : Node::connect(arguments.socket, arguments.timeout());
  return node ? arguments.run(*node, arguments) : report(node.error());
}

}  // namespace
}  // namespace chordd::cli

int main(int argc, char** argv) {
  using namespace chordd::cli;
  if (argc > 2 && std::string_view(argv[0]) == supervisor_name) supervise(argv + 1);
  occupy_standard_descriptors();
  try {
    const auto arguments = parse_arguments(argc, argv);
    if (!arguments) return report(arguments.error());
    const int status = *arguments ? run(**arguments) : 0;
    if (std::fflush(stdout) == 0 && std::ferror(stdout) == 0) return status;
    return report({chord::ErrorCode::Failed, "cannot write to standard output"});
  } catch (const std::exception& error) {
    return report({chord::ErrorCode::Failed, error.what()});
  }
}
