#include "net/udp_stream.hpp"

#include <glib-unix.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>

namespace chordd {
namespace {

/// Fits IPv6 and most tunnels.
constexpr std::uint16_t mtu = 1280;
constexpr unsigned window = 256 * 1024;
constexpr std::size_t block_size = 16'384;
constexpr unsigned linger_ms = 5000;
constexpr std::int32_t max_tick_ms = 4000;

}  // namespace

UdpStream::UdpStream(GMainContext* context, Descriptor socket, std::function<void(std::string_view)> send,
                     std::function<void()> ended)
    : context_(context), socket_(std::move(socket)), send_(std::move(send)), ended_(std::move(ended)) {
  PseudoTcpCallbacks callbacks{
      .user_data = this,
      .PseudoTcpOpened = [](PseudoTcpSocket*, void* self) { static_cast<UdpStream*>(self)->open_ = true; },
      .PseudoTcpClosed = [](PseudoTcpSocket*, guint32,
                            void* self) { static_cast<UdpStream*>(self)->linger(); },
      .WritePacket =
          [](PseudoTcpSocket*, const char* bytes, guint32 size, void* self) {
            static_cast<UdpStream*>(self)->send_({bytes, size});
            return WR_SUCCESS;
          }};
  tcp_.reset(pseudo_tcp_socket_new(0, &callbacks));
  g_object_set(tcp_.get(), "no-delay", TRUE, "ack-delay", 0U, "rcv-buf", window, "snd-buf", window, nullptr);
  pseudo_tcp_socket_notify_mtu(tcp_.get(), mtu);
  pseudo_tcp_socket_connect(tcp_.get());
  pump();
}

void UdpStream::on_datagram(std::string_view bytes) {
  pseudo_tcp_socket_notify_packet(tcp_.get(), bytes.data(), static_cast<guint32>(bytes.size()));
  pump();
}

void UdpStream::pump() {
  if (open_) {
    pump_in();
    pump_out();
  }
  watch(readable_, open_ && outgoing_.empty() && !input_ended_, G_IO_IN);
  watch(writable_, !incoming_.empty(), G_IO_OUT);

  guint64 due_ms = 0;
  if (pseudo_tcp_socket_get_next_clock(tcp_.get(), &due_ms) == FALSE) return linger();
  // Its clock has 32 bits.
  const auto delay_ms =
      static_cast<std::int32_t>(due_ms - static_cast<guint64>(g_get_monotonic_time() / 1000));
  clock_.reset(run_later(context_, static_cast<unsigned>(std::clamp(delay_ms, 1, max_tick_ms)), [this] {
    pseudo_tcp_socket_notify_clock(tcp_.get());
    pump();
  }));
}

void UdpStream::pump_out() {
  std::array<char, block_size> block{};
  while (!input_ended_) {
    if (outgoing_.empty()) {
      const ssize_t size = recv(socket_.get(), block.data(), block.size(), 0);
      if (size < 0 && errno == EAGAIN) return;
      input_ended_ = size <= 0;
      if (input_ended_) break;
      outgoing_.assign(block.data(), static_cast<std::size_t>(size));
    }
    const int sent =
        pseudo_tcp_socket_send(tcp_.get(), outgoing_.data(), static_cast<guint32>(outgoing_.size()));
    if (sent <= 0) return;
    outgoing_.erase(0, static_cast<std::size_t>(sent));
  }
  if (!end_) pseudo_tcp_socket_shutdown(tcp_.get(), PSEUDO_TCP_SHUTDOWN_WR);
  linger();
}

void UdpStream::pump_in() {
  std::array<char, block_size> block{};
  while (!output_ended_) {
    if (incoming_.empty()) {
      const int size = pseudo_tcp_socket_recv(tcp_.get(), block.data(), block.size());
      if (size < 0 && pseudo_tcp_socket_get_error(tcp_.get()) == EWOULDBLOCK) return;
      if (size <= 0) break;
      incoming_.assign(block.data(), static_cast<std::size_t>(size));
    }
    const ssize_t written = send(socket_.get(), incoming_.data(), incoming_.size(), MSG_NOSIGNAL);
    if (written < 0 && errno == EAGAIN) return;
    if (written < 0) break;
    incoming_.erase(0, static_cast<std::size_t>(written));
  }
  incoming_.clear();
  if (!output_ended_) {
    output_ended_ = true;
    shutdown(socket_.get(), SHUT_WR);
  }
  linger();
}

void UdpStream::watch(Source& source, bool wanted, GIOCondition condition) {
  if (wanted == static_cast<bool>(source)) return;
  source.reset(wanted ? g_unix_fd_source_new(socket_.get(), condition) : nullptr);
  if (!wanted) return;
  const GUnixFDSourceFunc on_ready = [](int, GIOCondition, void* self) -> gboolean {
    static_cast<UdpStream*>(self)->pump();
    return G_SOURCE_CONTINUE;
  };
  g_source_set_callback(source.get(), G_SOURCE_FUNC(on_ready), this, nullptr);
  g_source_attach(source.get(), context_);
}

/// Either side has ended; what is still under way gets a moment.
void UdpStream::linger() {
  if (!end_) end_.reset(run_later(context_, linger_ms, ended_));
}

}  // namespace chordd
