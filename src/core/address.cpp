#include "core/address.hpp"

#include <arpa/inet.h>

#include <algorithm>
#include <array>
#include <optional>

#include "core/text.hpp"

namespace chordd {
namespace {

using IpBytes = std::array<unsigned char, 16>;

std::optional<IpBytes> parse_ip(int family, std::string_view host) {
  IpBytes bytes{};
  const std::string plain(family == AF_INET6 ? host.substr(0, host.find('%')) : host);
  return inet_pton(family, plain.c_str(), bytes.data()) == 1 ? std::optional(bytes) : std::nullopt;
}

bool is_host_label(std::string_view label) {
  constexpr std::string_view allowed = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_";
  return !label.empty() && label.size() <= 63 && !label.starts_with('-') &&
         label.find_first_not_of(allowed) == std::string_view::npos;
}

Result<std::string> canonical_ipv6(std::string_view host) {
  const auto bytes = parse_ip(AF_INET6, host);
  const std::string_view zone = host.substr(std::min(host.find('%'), host.size()));
  if (!bytes || (!zone.empty() && !std::ranges::all_of(split(zone.substr(1), "."), is_host_label))) {
    return invalid("it is neither HOST:PORT nor an IPv6 address");
  }
  std::array<char, INET6_ADDRSTRLEN> buffer{};
  const std::string_view text = inet_ntop(AF_INET6, bytes->data(), buffer.data(), buffer.size());
  const bool mapped_ipv4 = text.starts_with("::ffff:") && text.find('.') != std::string_view::npos;
  return mapped_ipv4 ? std::string(text.substr(7)) : std::string(text).append(zone);
}

Result<std::string> canonical_host(std::string_view host) {
  if (host.size() > 254) return invalid("the host name is too long");
  if (host.find('\0') != std::string_view::npos) return invalid("it contains a null byte");
  if (host.empty() || host == "*") return std::string();
  if (host.find(':') != std::string_view::npos) return canonical_ipv6(host);
  if (parse_ip(AF_INET, host)) return std::string(host);
  const auto labels = split(host.ends_with('.') ? host.substr(0, host.size() - 1) : host, ".");
  if (!std::ranges::all_of(labels, is_host_label)) return invalid("that is not a host name");
  if (parse_unsigned(labels.back())) return invalid("an IPv4 address is four numbers from 0 to 255");
  return lower_ascii(host);
}

Result<Address> split_host_and_port(std::string_view text, std::uint16_t usual_port) {
  if (text.empty()) return invalid("it is empty");
  if (text.find("://") != std::string_view::npos) return invalid("write HOST:PORT, without a scheme");
  std::string_view host = text;
  std::optional<std::string_view> port;
  if (text.starts_with('[')) {
    const std::size_t close = text.find(']');
    if (close == std::string_view::npos) return invalid("the ']' is missing");
    host = text.substr(1, close - 1);
    const std::string_view rest = text.substr(close + 1);
    if (!rest.empty() && !rest.starts_with(':')) return invalid("only :PORT may follow the ']'");
    if (!rest.empty()) port = rest.substr(1);
  } else if (std::ranges::count(text, ':') == 1) {
    host = text.substr(0, text.find(':'));
    port = text.substr(host.size() + 1);
  } else if (parse_unsigned(text)) {
    host = {};
    port = text;
  }
  const auto number = port ? parse_unsigned(*port) : usual_port;
  if (!number || *number > 65535) return invalid("the port must be a number up to 65535");
  auto canonical = canonical_host(host);
  if (!canonical) return canonical.error();
  return Address{std::move(*canonical), static_cast<std::uint16_t>(*number)};
}

Error not_an_address(std::string_view text, std::string_view why) {
  return invalid("{} is not a valid address: {}", quote(text), why);
}

Result<Address> parse_any(std::string_view text, std::uint16_t usual_port) {
  auto address = split_host_and_port(trim(text), usual_port);
  if (!address) return not_an_address(text, address.error().message);
  return address;
}

Result<Address> parse_remote(std::string_view text, std::uint16_t usual_port) {
  auto address = parse_any(text, usual_port);
  if (address && address->is_wildcard()) return not_an_address(text, "it names no host to dial");
  if (address && address->port == 0) return not_an_address(text, "port 0 cannot be dialled");
  return address;
}

}  // namespace

Result<Address> Address::parse_http(std::string_view text) {
  auto address = parse_any(text, default_http_port);
  if (address && address->host.empty()) address->host = "127.0.0.1";
  return address;
}

Result<Address> Address::parse_nats(std::string_view text) {
  auto address = parse_any(text, default_nats_port);
  if (address && address->host.empty()) address->host = "127.0.0.1";
  return address;
}

Result<Address> Address::parse_port(std::string_view text) {
  auto address = parse_any(text, 0);
  if (address && address->port == 0 && trim(text) != "0" && !trim(text).ends_with(":0"))
    return not_an_address(text, "write PORT or HOST:PORT");
  if (address && address->host.empty()) address->host = trim(text).starts_with('*') ? "" : "127.0.0.1";
  return address;
}

Result<Address> Address::parse_listen(std::string_view text) {
  return parse_any(text, default_port);
}

Result<Address> Address::parse(std::string_view text) {
  return parse_remote(text, default_port);
}

Result<Address> Address::parse_stun(std::string_view text) {
  return parse_remote(text, default_stun_port);
}

AddressFamily Address::family() const {
  if (host.find(':') != std::string::npos) return AddressFamily::Ipv6;
  return parse_ip(AF_INET, host) ? AddressFamily::Ipv4 : AddressFamily::Name;
}

std::string Address::text() const {
  if (host.find(':') != std::string::npos) return fmt::format("[{}]:{}", host, port);
  return fmt::format("{}:{}", host, port);
}

AddressScope Address::scope() const {
  if (host == "localhost" || host == "::1") return AddressScope::Loopback;
  if (const auto v4 = parse_ip(AF_INET, host)) {
    const unsigned first = (*v4)[0];
    const unsigned second = (*v4)[1];
    if (first == 127) return AddressScope::Loopback;
    const bool inside = first == 10 || (first == 172 && second / 16 == 1) ||
                        (first == 192 && second == 168) || (first == 169 && second == 254) ||
                        (first == 100 && second / 64 == 1);
    return inside ? AddressScope::Private : AddressScope::Public;
  }
  if (const auto v6 = parse_ip(AF_INET6, host)) {
    const bool unique_local = ((*v6)[0] & 0xfeU) == 0xfc;
    const bool link_local = (*v6)[0] == 0xfe && ((*v6)[1] & 0xc0U) == 0x80;
    if (unique_local || link_local) return AddressScope::Private;
  }
  return AddressScope::Public;
}

}  // namespace chordd
