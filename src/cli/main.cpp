#include <fcntl.h>
#include <unistd.h>

#include <cstdio>
#include <map>
#include <thread>

#include "cli/commands.hpp"
#include "cli/output.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using chord::Node;
using Command = int (*)(Node&, const Arguments&);

int run_keygen(const Arguments& arguments) {
  const auto key = chord::make_network_key();
  if (!key) return report(key.error());
  arguments.json ? print_json({{"key", *key}}) : print(*key + "\n");
  return 0;
}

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

/// A closed one would otherwise become the daemon's socket. It is opened the wrong way round, so using it
/// fails.
void occupy_standard_descriptors() {
  for (const int number : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(number, F_GETFD) < 0) open("/dev/null", number == STDIN_FILENO ? O_WRONLY : O_RDONLY);
  }
}

int run(const Arguments& arguments) {
  const std::map<std::string_view, Command> commands{
      {"status", run_status},
      {"peers", run_peers},
      {"ring", run_ring},
      {"resolve", run_resolve},
      {"ping", run_ping},
      {"trace", run_trace},
      {"survey", run_survey},
      {"events", run_events},
      {"send", run_send},
      {"broadcast", run_send},
      {"recv", run_recv},
      {"pub", run_send},
      {"sub", run_recv},
      {"request", run_request},
      {"reply", run_reply},
      {"pipe listen", run_pipe_listen},
      {"pipe connect", run_pipe_connect},
      {"kv put", run_put},
      {"kv get", run_get},
      {"kv del", run_del},
      {"kv ls", run_ls},
      {"store status", run_store_status},
      {"store export", run_export},
      {"store import", run_import},
      {"store forget", run_forget},
      {"queue push", run_push},
      {"queue pop", run_pop},
      {"queue stat", run_stat},
      {"queue work", run_work},
      {"trust",
       [](Node& node, const Arguments& it) { return status_of(node.trust(it.subject, it.timeout())); }},
      {"join",
       [](Node& node, const Arguments& it) { return status_of(node.join(it.subject, it.timeout())); }},
      {"leave", [](Node& node, const Arguments& it) { return status_of(node.leave(it.timeout())); }},
      {"rename",
       [](Node& node, const Arguments& it) { return status_of(node.rename(it.subject, it.timeout())); }}};
  if (arguments.command == "keygen") return run_keygen(arguments);
  auto node = arguments.wait && arguments.command == "status"
                  ? connect_when_ready(arguments)
                  : Node::connect(arguments.socket, arguments.timeout());
  return node ? commands.at(arguments.command)(*node, arguments) : report(node.error());
}

}  // namespace
}  // namespace chordd::cli

int main(int argc, char** argv) {
  using namespace chordd::cli;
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
