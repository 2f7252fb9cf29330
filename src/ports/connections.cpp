#include "ports/connections.hpp"

#include <thread>

#include "net/sockets.hpp"
#include "node/api/socket_path.hpp"
#include "ports/relay.hpp"

namespace chordd::ports {

Result<void> Connections::start(std::function<void()> work) {
  if (*count_ >= limit)
    return make_error(ErrorCode::Overloaded, "it has its limit of {} connections already", limit);
  ++*count_;
  try {
    std::thread([count = count_, work = std::move(work)] {
      try {
        work();
      } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): unwinding has reset the connection.
      }
      --*count;
    }).detach();
  } catch (const std::system_error& error) {
    --*count_;
    return make_error(ErrorCode::Overloaded, "threads have run out: {}", error.what());
  }
  return {};
}

Result<DaemonLine> dial_daemon(const Options& options) {
  auto socket = connect_unix(options.socket.empty() ? socket_to_connect_to() : options.socket);
  if (!socket) return socket.error();
  return std::make_unique<BlockingConnection>(std::move(*socket));
}

Result<DaemonLine> open_stream(const api::Request& request, const Options& options) {
  auto daemon = dial_daemon(options);
  if (!daemon) return daemon;
  if (const auto answer = (*daemon)->call(request, options.timeout); !answer) return answer.error();
  return daemon;
}

void carry(const LocalEnd& local, BlockingConnection& daemon, const std::string& label,
           const Options& options) {
  options.log(label + ": connected");
  Relay relay(local, daemon);
  const Result<void> ended = relay.run();
  options.log(fmt::format("{}: {}, having sent {} bytes and received {}{}", label, ended ? "closed" : "reset",
                          relay.bytes_from_here(), relay.bytes_to_here(),
                          ended ? "" : ": " + ended.error().message));
}

}  // namespace chordd::ports
