#pragma once

#include <optional>

#include "core/nat_traversal.hpp"
#include "net/ice_thread.hpp"
#include "net/stun_server.hpp"
#include "net/tls_transport.hpp"

namespace chordd {

/// STUN and ICE on real sockets, on the addresses that the transport listens on. It also watches those.
class UdpTraversal final : public NatTraversal {
 public:
  UdpTraversal(EventLoop& loop, const Log& log, Counters& counters, TlsTransport& transport);

  std::unique_ptr<StunClient> open_stun() override;
  void serve_stun(bool serving) override;
  void answer_stun(const StunQuestion& question) override;
  std::unique_ptr<IceSession> start_ice(bool controlling, const std::optional<Address>& stun_server,
                                        Gathered gathered) override;

 private:
  void open_server();
  void compare_addresses();

  EventLoop& loop_;
  const Log& log_;
  Counters& counters_;
  TlsTransport& transport_;
  bool serving_ = false;
  std::optional<StunServer> server_;
  /// Started by the first attempt.
  std::optional<IceThread> ice_;
  std::vector<Address> addresses_;
  std::optional<ReadWatch> netlink_;
  Timer compare_timer_;
  Shortage shortage_;
  Timer server_timer_;
};

}  // namespace chordd
