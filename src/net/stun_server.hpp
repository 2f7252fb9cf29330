#pragma once

#include <array>
#include <optional>

#include "core/counters.hpp"
#include "core/nat_traversal.hpp"
#include "net/udp_socket.hpp"

namespace chordd {

/// Tells anybody who asks at which address it is seen. An answer has at most 44 bytes and their rate is
/// limited, since the address of a question may be forged.
class StunServer {
 public:
  StunServer(EventLoop& loop, Counters& counters, Descriptor socket,
             std::function<bool(const StunQuestion&)> pass_on);

  /// From the second port, where the client expects nothing.
  void answer_aside(const StunQuestion& question);

 private:
  bool admit(const Address& client);
  void on_datagram(const UdpSocket::Datagram& datagram);
  UdpSocket* second_socket();

  EventLoop& loop_;
  Counters& counters_;
  std::function<bool(const StunQuestion&)> pass_on_;
  /// By when the allowance is whole again: of each group of hosts, and of all together.
  std::array<TimePoint, 256> group_due_{};
  TimePoint all_due_{};
  UdpSocket socket_;
  std::optional<UdpSocket> second_socket_;
};

}  // namespace chordd
