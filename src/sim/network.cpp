#include "sim/network.hpp"

#include "sim/tcp_link.hpp"

namespace chordd::sim {

Address Station::address() const {
  const std::size_t host = number + 1;
  return {fmt::format("198.{}.{}.{}", 18 + host / 65'536, host / 256 % 256, host % 256), default_port};
}

std::uint64_t fold(std::uint64_t hash, std::string_view bytes) {
  std::uint64_t word = bytes.size();
  for (std::size_t i = 0; i < bytes.size(); ++i) {
    if (i % 8 == 0) {
      hash = mix(hash + word);
      word = 0;
    }
    word = word << 8U | static_cast<unsigned char>(bytes[i]);
  }
  return mix(hash + word);
}

Station* Network::find(const Station& asker, const std::string& host) const {
  const auto found = stations_.find(host);
  if (found != stations_.end()) return found->second;
  return dns ? dns(asker, host) : nullptr;
}

void Network::set_barrier(Barrier barrier) {
  barrier_ = std::move(barrier);
  for (const auto& link : std::exchange(blocked_, {})) link->unblock();
}

void Network::resume(const Station& station) {
  const auto node = unread_.extract(station.number);
  if (node.empty()) return;
  for (const auto& link : node.mapped()) link->resume();
}

}  // namespace chordd::sim
