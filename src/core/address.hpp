#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "core/result.hpp"

namespace chordd {

inline constexpr std::uint16_t default_port = 7470;
inline constexpr std::uint16_t default_stun_port = 3478;
inline constexpr std::uint16_t default_http_port = 7480;
inline constexpr std::uint16_t default_nats_port = 4222;

/// From how far an address can be dialled; wider compares greater.
enum class AddressScope { Loopback, Private, Public };

/// A host name may lead to either.
enum class AddressFamily { Name, Ipv4, Ipv6 };

/// A host and a port. An IP address is held in its canonical spelling, so equal ones compare equal.
struct Address {
  /// Empty only for "every address", when listening.
  std::string host;
  std::uint16_t port = 0;

  /// An address to dial: HOST, HOST:PORT, [IPV6]:PORT or a bare IPv6 address.
  static Result<Address> parse(std::string_view text);
  /// The same, with the port of STUN as the default.
  static Result<Address> parse_stun(std::string_view text);
  /// An address to listen on, which may also be PORT or :PORT, and whose port may be 0 for any.
  static Result<Address> parse_listen(std::string_view text);
  /// The same for the HTTP and the NATS port, where no host means loopback.
  static Result<Address> parse_http(std::string_view text);
  static Result<Address> parse_nats(std::string_view text);
  /// The same with a port that must be given.
  static Result<Address> parse_port(std::string_view text);

  std::string text() const;
  bool is_wildcard() const { return host.empty() || host == "0.0.0.0" || host == "::"; }
  /// A host name other than localhost counts as public.
  AddressScope scope() const;
  AddressFamily family() const;
  bool operator==(const Address&) const = default;
};

}  // namespace chordd
