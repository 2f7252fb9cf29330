#include "daemon/systemd_notifier.hpp"

#include <sys/socket.h>
#include <sys/un.h>
#include <systemd/sd-daemon.h>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr Duration extension_period = 15s;

std::string status_line(const Peer& peer) {
  const Overlay& overlay = peer.overlay;
  const std::string& name = peer.naming.lease.name().text();
  if (const auto problem = peer.trouble()) return name + ": " + problem->message;
  if (overlay.ring.member()) {
    return fmt::format("{} is a super peer, one of {}; edge peers: {}", name,
                       peer.membership.super_peers.size(), overlay.edge_peers.all().size());
  }
  const auto& super_peer = overlay.uplink.super_peer();
  return name + (super_peer ? " is an edge peer of " + super_peer->name.text() : " is joining");
}

}  // namespace

SystemdNotifier::SystemdNotifier(Peer& peer)
    : peer_(peer),
      socket_(std::getenv("NOTIFY_SOCKET") != nullptr ? socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0) : -1),
      status_timer_(peer.env.clock, [this] { report(); }),
      watchdog_timer_(peer.env.clock,
                      [this] {
                        notify("WATCHDOG=1");
                        watchdog_timer_.after(watchdog_ / 3);
                        report();
                      }),
      extension_timer_(peer.env.clock, [this] {
        if (!peer_.leaving()) return;
        notify("EXTEND_TIMEOUT_USEC=60000000");
        extension_timer_.after(extension_period);
      }) {
  if (!notify("READY=1")) return;
  status_timer_.soon();
  peer.progressed.connect([this] { status_timer_.within(100ms); });
  peer.event.connect([this](const chord::Event&) { status_timer_.within(100ms); });
  std::uint64_t microseconds = 0;
  if (sd_watchdog_enabled(0, &microseconds) <= 0) return;
  watchdog_ = std::chrono::microseconds(microseconds);
  watchdog_timer_.soon();
}

/// sd_notify opens a socket for each call, so the watchdog would hear nothing while descriptors are short.
bool SystemdNotifier::notify(const std::string& text) {
  const char* variable = std::getenv("NOTIFY_SOCKET");
  const std::string_view path = variable != nullptr ? variable : "";
  sockaddr_un address{.sun_family = AF_UNIX};
  const bool is_abstract = path.starts_with('@');
  if (!socket_ || (!is_abstract && !path.starts_with('/')) || path.size() >= sizeof(address.sun_path))
    return sd_notify(0, text.c_str()) > 0;
  path.copy(&address.sun_path[0], path.size());
  if (is_abstract) address.sun_path[0] = '\0';
  const auto size = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + path.size());
  return sendto(socket_.get(), text.data(), text.size(), MSG_NOSIGNAL,
                reinterpret_cast<const sockaddr*>(&address), size) >= 0;
}

void SystemdNotifier::report() {
  const std::string line = "STATUS=" + escape(status_line(peer_));
  if (status_ != line) {
    status_ = line;
    notify(line);
  }
}

void SystemdNotifier::stopping() {
  notify("STOPPING=1");
  extension_timer_.after(extension_period);
}

}  // namespace chordd
