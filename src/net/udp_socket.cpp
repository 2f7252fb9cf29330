#include "net/udp_socket.hpp"

#include <netinet/in.h>

#include <array>
#include <cstddef>
#include <cstring>

namespace chordd {
namespace {

constexpr int datagrams_per_turn = 32;
constexpr std::size_t largest_datagram = 1500;

struct alignas(cmsghdr) Control {
  std::array<char, CMSG_SPACE(sizeof(in6_pktinfo))> bytes{};
};

/// With the interface named, an answer could leave only by that, although the route to its asker may be by
/// another.
void forget_interface(msghdr& message) {
  cmsghdr* header = CMSG_FIRSTHDR(&message);
  if (header == nullptr) return;
  const std::size_t offset = header->cmsg_level == IPPROTO_IP ? offsetof(in_pktinfo, ipi_ifindex)
                                                              : offsetof(in6_pktinfo, ipi6_ifindex);
  std::memset(CMSG_DATA(header) + offset, 0, sizeof(int));
}

}  // namespace

UdpSocket::UdpSocket(EventLoop& loop, Descriptor socket, Handler handler)
    : address_(local_address_of(socket)),
      handler_(std::move(handler)),
      socket_(loop, std::move(socket), [this] { receive(); }) {}

void UdpSocket::receive() {
  for (int i = 0; i < datagrams_per_turn; ++i) {
    std::array<char, largest_datagram> buffer{};
    Control control;
    SocketAddress from;
    iovec part{buffer.data(), buffer.size()};
    msghdr message{from.get(), from.size, &part, 1, control.bytes.data(), control.bytes.size()};
    const ssize_t size = recvmsg(socket_.get(), &message, 0);
    if (size < 0) return;
    forget_interface(message);
    handler_({{buffer.data(), static_cast<std::size_t>(size)},
              to_address(from.get(), message.msg_namelen),
              {control.bytes.data(), message.msg_controllen}});
  }
}

bool UdpSocket::send(const Address& to, std::string_view bytes, std::string_view arrival) {
  const bool mapped = address_.family() == AddressFamily::Ipv6 && to.family() == AddressFamily::Ipv4;
  auto target = resolve_host({mapped ? "::ffff:" + to.host : to.host, to.port}, true);
  if (!target) return false;
  Control control;
  const std::size_t control_size = arrival.copy(control.bytes.data(), control.bytes.size());
  iovec part{const_cast<char*>(bytes.data()), bytes.size()};
  const msghdr message{target->front().get(), target->front().size, &part, 1,
                       control.bytes.data(),  control_size};
  return sendmsg(socket_.get(), &message, 0) >= 0;
}

}  // namespace chordd
