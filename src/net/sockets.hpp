#pragma once

#include <sys/socket.h>

#include <string>
#include <vector>

#include "core/address.hpp"
#include "net/descriptor.hpp"

namespace chordd {

struct SocketAddress {
  sockaddr_storage storage{};
  socklen_t size = sizeof(storage);

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&storage); }
};

/// Blocks for a host name, unless `numeric_only` makes that an error.
Result<std::vector<SocketAddress>> resolve_host(const Address& address, bool numeric_only);

/// Without a host it listens on IPv4 and IPv6, or on IPv4 where there is no IPv6.
Result<Descriptor> listen_tcp(const Address& address);
/// The same for UDP. Each datagram comes with the address that it was sent to.
Result<Descriptor> bind_udp(const Address& address);

Address to_address(const sockaddr* raw, socklen_t size);
/// Whether this host has the IP address.
bool is_own_host(const std::string& host);
Address local_address_of(const Descriptor& socket);
Address remote_address_of(const Descriptor& socket);
/// No delay for small frames.
void tune_for_link(const Descriptor& socket);
/// The addresses at which a listener can be reached from other hosts, widest first; loopback if there is
/// none.
/// Empty if the system cannot tell for now.
std::vector<Address> host_addresses(const Address& listening);

/// The usual soft limit of 1,024 is less than a super peer or a forwarded port may need.
void raise_descriptor_limit();
/// A quarter of the descriptors that the process may have: the most that strangers at one port may hold.
std::size_t share_of_descriptors();

/// Only the owner and the group may connect. It replaces a socket that nobody listens on any more.
Result<Descriptor> listen_unix(const std::string& path);
Result<Descriptor> connect_unix(const std::string& path);

}  // namespace chordd
