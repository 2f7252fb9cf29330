#pragma once

#include "net/descriptor.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// Tells systemd, if it has started this process, that the daemon is up, how it is, and that its loop turns.
class SystemdNotifier {
 public:
  /// The daemon counts as started once it listens: joining may have to wait for hosts that start later.
  explicit SystemdNotifier(Peer& peer);

  /// Also asks for more time for as long as the peer is handing data over, which has limits of its own.
  void stopping();

 private:
  bool notify(const std::string& text);
  void report();

  Peer& peer_;
  Descriptor socket_;
  std::string status_;
  Duration watchdog_{};
  Timer status_timer_;
  Timer watchdog_timer_;
  Timer extension_timer_;
};

}  // namespace chordd
