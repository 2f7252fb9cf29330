#include "daemon/systemd_notifier.hpp"

#include <systemd/sd-daemon.h>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr Duration extension_period = 15s;

std::string status_line(const Peer& peer) {
  const Overlay& overlay = peer.overlay;
  const std::string& name = peer.naming.lease.name().text();
  if (const auto problem = peer.problem(); problem && !peer.ready()) return name + ": " + problem->message;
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
      status_timer_(peer.env.clock, [this] { report(); }),
      watchdog_timer_(peer.env.clock,
                      [this] {
                        sd_notify(0, "WATCHDOG=1");
                        watchdog_timer_.after(watchdog_ / 3);
                      }),
      extension_timer_(peer.env.clock, [this] {
        if (!peer_.leaving()) return;
        sd_notify(0, "EXTEND_TIMEOUT_USEC=60000000");
        extension_timer_.after(extension_period);
      }) {
  if (sd_notify(0, "READY=1") <= 0) return;
  status_timer_.soon();
  peer.progressed.connect([this] { status_timer_.within(100ms); });
  peer.event.connect([this](const chord::Event&) { status_timer_.within(100ms); });
  std::uint64_t microseconds = 0;
  if (sd_watchdog_enabled(0, &microseconds) <= 0) return;
  watchdog_ = std::chrono::microseconds(microseconds);
  watchdog_timer_.soon();
}

void SystemdNotifier::report() {
  const std::string line = "STATUS=" + escape(status_line(peer_));
  if (status_ != line) {
    status_ = line;
    sd_notify(0, line.c_str());
  }
}

void SystemdNotifier::stopping() {
  sd_notify(0, "STOPPING=1");
  extension_timer_.after(extension_period);
}

}  // namespace chordd
