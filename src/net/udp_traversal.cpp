#include "net/udp_traversal.hpp"

#include <linux/rtnetlink.h>

#include "net/stun_client.hpp"

namespace chordd {
namespace {

/// A new address comes with a few other changes, its route among them.
constexpr Duration settling_time = 300ms;
constexpr Duration server_retry = 5s;
constexpr std::size_t max_ice_addresses = 6;

/// Stands in where there is no thread or descriptor for an attempt, which then runs out.
class NoIce final : public IceSession {
  void connect(const IceDescription& /*remote*/) override {}
};

Descriptor subscribe_to_addresses() {
  Descriptor socket(::socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE));
  const sockaddr_nl groups{.nl_family = AF_NETLINK,
                           .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV6_IFADDR};
  const bool bound =
      socket && bind(socket.get(), reinterpret_cast<const sockaddr*>(&groups), sizeof(groups)) == 0;
  return bound ? std::move(socket) : Descriptor();
}

}  // namespace

UdpTraversal::UdpTraversal(EventLoop& loop, const Log& log, Counters& counters, TlsTransport& transport)
    : loop_(loop),
      log_(log),
      counters_(counters),
      transport_(transport),
      addresses_(transport.local_addresses()),
      compare_timer_(loop, [this] { compare_addresses(); }),
      server_timer_(loop, [this] { open_server(); }) {
  if (!transport.listen_address().is_wildcard()) return;
  if (Descriptor socket = subscribe_to_addresses()) {
    netlink_.emplace(loop, std::move(socket), [this] {
      recv(netlink_->get(), nullptr, 0, MSG_TRUNC);
      compare_timer_.within(settling_time);
    });
  }
}

void UdpTraversal::compare_addresses() {
  std::vector<Address> addresses = transport_.local_addresses();
  if (addresses == addresses_) return;
  addresses_ = std::move(addresses);
  log_.info("this host's addresses have changed");
  transport_.break_stranded_links();
  addresses_changed();
}

std::unique_ptr<StunClient> UdpTraversal::open_stun() {
  auto socket = bind_udp({transport_.listen_address().host, 0});
  return socket ? std::make_unique<UdpStunClient>(loop_, std::move(*socket)) : nullptr;
}

void UdpTraversal::serve_stun(bool serving) {
  if (serving_ == serving) return;
  serving_ = serving;
  server_.reset();
  if (serving) {
    open_server();
  } else {
    server_timer_.cancel();
  }
}

void UdpTraversal::open_server() {
  auto socket = bind_udp(transport_.listen_address());
  if (socket) {
    server_.emplace(loop_, counters_, std::move(*socket), pass_on_stun);
    return;
  }
  if (shortage_.begins(loop_.now())) log_.warning("not answering STUN for now: {}", socket.error().message);
  server_timer_.after(server_retry);
}

void UdpTraversal::answer_stun(const StunQuestion& question) {
  if (server_) server_->answer_aside(question);
}

std::unique_ptr<IceSession> UdpTraversal::start_ice(bool controlling,
                                                    const std::optional<Address>& stun_server,
                                                    Gathered gathered) {
  try {
    if (!ice_) ice_.emplace(loop_);
  } catch (const std::system_error&) {
    return std::make_unique<NoIce>();
  }
  std::vector<Address> local = transport_.local_addresses();
  local.resize(std::min(local.size(), max_ice_addresses));
  return ice_->start(controlling, std::move(local), stun_server, std::move(gathered),
                     [this, controlling](Descriptor socket, const Address& remote) {
                       transport_.adopt_punched(std::move(socket), controlling, remote);
                     });
}

}  // namespace chordd
