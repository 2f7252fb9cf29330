#include "net/sockets.hpp"

#include <fcntl.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/un.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>

#include "core/limits.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr mode_t owner_and_group = 0660;

void set_option(const Descriptor& socket, int level, int option, int value) {
  setsockopt(socket.get(), level, option, &value, sizeof(value));
}

/// Leaves errno set if it fails.
Descriptor bind_and_listen(const SocketAddress& address) {
  Descriptor socket(::socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (!socket) return socket;
  set_option(socket, SOL_SOCKET, SO_REUSEADDR, 1);
  if (address.storage.ss_family == AF_INET6) set_option(socket, IPPROTO_IPV6, IPV6_V6ONLY, 0);
  // Before the bind, so that the file is never open to others.
  if (address.storage.ss_family == AF_UNIX) fchmod(socket.get(), owner_and_group);
  const bool listening =
      bind(socket.get(), address.get(), address.size) == 0 && listen(socket.get(), SOMAXCONN) == 0;
  return listening ? std::move(socket) : Descriptor();
}

Result<std::vector<SocketAddress>> candidates_to_bind(const Address& address) {
  auto candidates = resolve_host(address.host.empty() ? Address{"::", address.port} : address, false);
  if (candidates && address.host.empty())
    candidates->push_back(resolve_host({"0.0.0.0", address.port}, true)->front());
  return candidates;
}

struct InterfaceAddress {
  Address address;
  /// Its interface is up, and is not the loopback.
  bool outward = false;
};

/// Empty if the system cannot tell for now.
std::optional<std::vector<InterfaceAddress>> interface_addresses() {
  ifaddrs* found = nullptr;
  if (getifaddrs(&found) != 0) return std::nullopt;
  const std::unique_ptr<ifaddrs, decltype(&freeifaddrs)> owner(found, freeifaddrs);
  std::vector<InterfaceAddress> all;
  for (const ifaddrs* each = owner.get(); each != nullptr; each = each->ifa_next) {
    const int family = each->ifa_addr != nullptr ? each->ifa_addr->sa_family : AF_UNSPEC;
    if (family != AF_INET && family != AF_INET6) continue;
    all.push_back({to_address(each->ifa_addr, family == AF_INET ? sizeof(sockaddr_in) : sizeof(sockaddr_in6)),
                   (each->ifa_flags & IFF_RUNNING) != 0 && (each->ifa_flags & IFF_LOOPBACK) == 0});
  }
  return all;
}

Result<SocketAddress> unix_address(const std::string& path) {
  sockaddr_un raw{.sun_family = AF_UNIX};
  if (path.size() >= sizeof(raw.sun_path)) {
    return invalid("the socket path {} is too long: the system allows {} bytes", quote(path),
                   sizeof(raw.sun_path) - 1);
  }
  path.copy(&raw.sun_path[0], path.size());
  SocketAddress address{.size = sizeof(raw)};
  std::memcpy(&address.storage, &raw, sizeof(raw));
  return address;
}

}  // namespace

Result<std::vector<SocketAddress>> resolve_host(const Address& address, bool numeric_only) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV | (numeric_only ? AI_NUMERICHOST : 0),
                       .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int failure = getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &found);
  if (failure != 0) {
    return make_error(ErrorCode::Unreachable, "cannot resolve {}: {}", address.host, gai_strerror(failure));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(found, freeaddrinfo);
  std::vector<SocketAddress> addresses;
  for (const addrinfo* each = found; each != nullptr; each = each->ai_next) {
    addresses.push_back({.size = each->ai_addrlen});
    std::memcpy(&addresses.back().storage, each->ai_addr, each->ai_addrlen);
  }
  return addresses;
}

Result<Descriptor> listen_tcp(const Address& address) {
  const auto candidates = candidates_to_bind(address);
  // Neither is wrong for good: the name or the address may come once the network is up.
  if (!candidates)
    return make_error(ErrorCode::Failed, "cannot listen on {}: {}", address.text(),
                      candidates.error().message);
  int error = 0;
  for (const SocketAddress& candidate : *candidates) {
    if (Descriptor socket = bind_and_listen(candidate)) return socket;
    error = errno;
    if (error != EADDRINUSE) continue;
    return make_error(ErrorCode::InUse, "cannot listen on {}: port {} is already in use; choose another",
                      address.text(), address.port);
  }
  if (error == EADDRNOTAVAIL)
    return make_error(ErrorCode::Failed, "cannot listen on {}: this host has no such address",
                      address.text());
  return make_error(ErrorCode::Failed, "cannot listen on {}: {}", address.text(), describe_errno(error));
}

Result<Descriptor> bind_udp(const Address& address) {
  auto candidates = candidates_to_bind(address);
  if (!candidates) return candidates.error();
  for (const SocketAddress& candidate : *candidates) {
    const bool ipv6 = candidate.storage.ss_family == AF_INET6;
    Descriptor socket(::socket(candidate.storage.ss_family, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    if (!socket) continue;
    if (ipv6) set_option(socket, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    if (ipv6) {
      set_option(socket, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
    } else {
      set_option(socket, IPPROTO_IP, IP_PKTINFO, 1);
    }
    if (bind(socket.get(), candidate.get(), candidate.size) == 0) return socket;
  }
  return make_error(ErrorCode::Failed, "cannot use {} for UDP: {}", address.text(), describe_errno(errno));
}

/// Not by binding to it, which ip_nonlocal_bind allows for any address.
bool is_own_host(const std::string& host) {
  const auto resolved = resolve_host({host, 0}, true);
  if (!resolved) return false;
  const Address wanted = to_address(resolved->front().get(), resolved->front().size);
  const auto all = interface_addresses();
  if (!all || wanted.scope() == AddressScope::Loopback) return true;
  return std::ranges::any_of(*all,
                             [&](const InterfaceAddress& each) { return each.address.host == wanted.host; });
}

Address to_address(const sockaddr* raw, socklen_t size) {
  std::array<char, NI_MAXHOST> host{};
  std::array<char, NI_MAXSERV> port{};
  if (getnameinfo(raw, size, host.data(), host.size(), port.data(), port.size(),
                  NI_NUMERICHOST | NI_NUMERICSERV) != 0) {
    return {};
  }
  const auto address = Address::parse_listen(fmt::format("[{}]:{}", host.data(), port.data()));
  return address ? *address : Address();
}

Address local_address_of(const Descriptor& socket) {
  SocketAddress raw;
  return getsockname(socket.get(), raw.get(), &raw.size) == 0 ? to_address(raw.get(), raw.size) : Address();
}

Address remote_address_of(const Descriptor& socket) {
  SocketAddress raw;
  return getpeername(socket.get(), raw.get(), &raw.size) == 0 ? to_address(raw.get(), raw.size) : Address();
}

void tune_for_link(const Descriptor& socket) {
  set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
}

std::vector<Address> host_addresses(const Address& listening) {
  if (!listening.is_wildcard()) return {listening};
  const auto all = interface_addresses();
  if (!all) return {};
  std::vector<Address> addresses;
  for (const auto& [address, outward] : *all) {
    if (!outward || (address.family() != AddressFamily::Ipv4 && listening.host == "0.0.0.0")) continue;
    const bool link_local = address.host.find('%') != std::string::npos;
    if (!address.host.empty() && !link_local) addresses.push_back({address.host, listening.port});
  }
  std::ranges::stable_sort(addresses, std::greater(), &Address::scope);
  if (addresses.empty()) addresses.push_back({"127.0.0.1", listening.port});
  return addresses;
}

void raise_descriptor_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

std::size_t share_of_descriptors() {
  rlimit limit{};
  return getrlimit(RLIMIT_NOFILE, &limit) == 0 ? std::max<std::size_t>(limit.rlim_cur / 4, 1) : SIZE_MAX;
}

Result<Descriptor> listen_unix(const std::string& path) {
  const auto address = unix_address(path);
  if (!address) return address.error();
  if (connect_unix(path)) {
    return make_error(ErrorCode::InUse,
                      "the socket {} is in use by another chordd; choose another with --socket", quote(path));
  }
  const bool abandoned = errno == ECONNREFUSED;
  if (struct stat file{}; lstat(path.c_str(), &file) == 0) {
    if (!S_ISSOCK(file.st_mode)) return invalid("{} exists and is not a socket", quote(path));
    if (abandoned) unlink(path.c_str());
  }
  Descriptor socket = bind_and_listen(*address);
  if (socket && chmod(path.c_str(), owner_and_group) == 0) return socket;
  return make_error(ErrorCode::Failed, "cannot make the socket {}: {}", quote(path), describe_errno(errno));
}

Result<Descriptor> connect_unix(const std::string& path) {
  const auto address = unix_address(path);
  if (!address) return address.error();
  // Not blocking, so that a daemon that has stopped accepting cannot hang its client.
  Descriptor socket(::socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
  if (socket && connect(socket.get(), address->get(), address->size) == 0) return socket;
  const int error = errno;
  const char* remedy = error == EACCES ? "only the daemon's user and group may use it"
                                       : "start chordd, or name its socket with --socket";
  Error failure =
      make_error(ErrorCode::NoDaemon, "no daemon at {}: {}; {}", quote(path), describe_errno(error), remedy);
  errno = error;
  return failure;
}

}  // namespace chordd
