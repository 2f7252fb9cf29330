#pragma once

#include <functional>
#include <string_view>

#include "net/read_watch.hpp"
#include "net/sockets.hpp"

namespace chordd {

/// Small datagrams, on a socket from bind_udp.
class UdpSocket {
 public:
  /// Valid during the handler's call.
  struct Datagram {
    std::string_view bytes;
    Address from;
    /// Which of the host's addresses it came to, in the kernel's own form.
    std::string_view arrival;
  };

  using Handler = std::function<void(const Datagram&)>;

  UdpSocket(EventLoop& loop, Descriptor socket, Handler handler);
  UdpSocket(const UdpSocket&) = delete;
  UdpSocket& operator=(const UdpSocket&) = delete;

  const Address& address() const { return address_; }
  /// To an IP address. With a datagram's `arrival`, from the address that it came to. False if it did not
  /// leave.
  bool send(const Address& to, std::string_view bytes, std::string_view arrival = {});

 private:
  void receive();

  Address address_;
  Handler handler_;
  ReadWatch socket_;
};

}  // namespace chordd
