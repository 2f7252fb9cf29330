// The side that calls a service: `forward` and `connect`.

#include <poll.h>

#include <cerrno>
#include <thread>

#include "core/name.hpp"
#include "net/sockets.hpp"
#include "ports/connections.hpp"
#include "ports/relay.hpp"

namespace chordd::ports {
namespace {

constexpr Duration pause_when_short = 100ms;

api::Request request_for(const RemoteService& to) {
  api::Request request;
  request.mutable_open_port()->set_name(to.peer);
  request.mutable_open_port()->set_service(to.service);
  return request;
}

Result<void> check(const RemoteService& to) {
  if (const auto peer = Recipient::parse(to.peer); !peer) return peer.error();
  return check_label("service", to.service);
}

}  // namespace

Error forward(const std::string& address, const RemoteService& to, const Options& options) {
  if (const auto checked = check(to); !checked) return checked.error();
  const auto parsed = Address::parse_port(address);
  const auto listener = parsed ? listen_tcp(*parsed) : parsed.error();
  if (!listener) return listener.error();
  raise_descriptor_limit();
  options.ready(local_address_of(*listener).text());
  Connections connections;
  std::uint64_t number = 0;
  for (bool was_short = false;;) {
    wait_for_socket(*listener, POLLIN, Deadline::max());
    Descriptor socket(accept4(listener->get(), nullptr, nullptr, SOCK_CLOEXEC));
    if (!socket && (errno == EMFILE || errno == ENFILE || errno == ENOMEM || errno == ENOBUFS)) {
      if (!std::exchange(was_short, true))
        options.log("descriptors or memory have run out; new connections wait");
      std::this_thread::sleep_for(pause_when_short);
    }
    if (!socket) continue;
    was_short = false;
    const std::string label =
        fmt::format("#{} {} to {} at {}", ++number, remote_address_of(socket).text(), to.service, to.peer);
    const auto local = std::make_shared<LocalEnd>(std::move(socket));
    const auto started = connections.start([local, label, to, options] {
      const auto daemon = open_stream(request_for(to), options);
      if (!daemon) return options.log(label + ": refused: " + daemon.error().message);
      carry(*local, **daemon, label, options);
    });
    if (!started) options.log(label + ": refused: " + started.error().message);
  }
}

Result<void> connect(const RemoteService& to, const Options& options) {
  if (auto checked = check(to); !checked) return checked;
  const auto daemon = open_stream(request_for(to), options);
  if (!daemon) return daemon.error();
  const LocalEnd local = LocalEnd::standard();
  return Relay(local, **daemon).run();
}

}  // namespace chordd::ports
