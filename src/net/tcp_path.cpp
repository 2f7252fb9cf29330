#include "net/tcp_path.hpp"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <cstdint>

namespace chordd {
namespace {

/// With the pause doubling from 200 ms, these take some three seconds.
constexpr int retransmissions_in_vain = 4;

tcp_info tcp_info_of(int socket) {
  tcp_info info{};
  socklen_t size = sizeof(info);
  getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &size);
  return info;
}

}  // namespace

void use_small_segments(int socket) {
  setsockopt(socket, IPPROTO_TCP, TCP_MAXSEG, &small_segment_size, sizeof(small_segment_size));
}

bool has_small_segments(int socket) {
  return tcp_info_of(socket).tcpi_snd_mss <= small_segment_size;
}

bool loses_large_segments(int socket) {
  const tcp_info info = tcp_info_of(socket);
  int unacknowledged = 0;
  if (info.tcpi_retransmits < retransmissions_in_vain || info.tcpi_snd_mss <= small_segment_size ||
      ioctl(socket, SIOCOUTQ, &unacknowledged) != 0 || unacknowledged <= small_segment_size) {
    return false;
  }
  // The pause has doubled with each try, so the trouble is about as old as the present pause is long.
  const std::uint32_t trouble_ms = info.tcpi_rto / 1000;
  return info.tcpi_last_ack_recv < trouble_ms / 2;
}

void limit_unsent(int socket, std::size_t bytes) {
  const auto value = static_cast<int>(bytes);
  setsockopt(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &value, sizeof(value));
}

}  // namespace chordd
