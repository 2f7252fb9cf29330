#pragma once

#include <nice/pseudotcp.h>

#include <functional>
#include <string>
#include <string_view>

#include "net/descriptor.hpp"
#include "net/glib.hpp"

namespace chordd {

/// Carries the bytes of a local stream socket over datagrams, by libnice's TCP over UDP. It is driven here
/// rather than by the agent's reliable mode, whose delays for small writes cannot be switched off.
/// It lives on the GLib thread.
class UdpStream {
 public:
  /// `ended` is called once, from the context, when the stream is to be destroyed.
  UdpStream(GMainContext* context, Descriptor socket, std::function<void(std::string_view)> send,
            std::function<void()> ended);
  UdpStream(const UdpStream&) = delete;
  UdpStream& operator=(const UdpStream&) = delete;

  void on_datagram(std::string_view bytes);

 private:
  void pump();
  void pump_out();
  void pump_in();
  void watch(Source& source, bool wanted, GIOCondition condition);
  void linger();

  GMainContext* context_;
  Descriptor socket_;
  std::function<void(std::string_view)> send_;
  std::function<void()> ended_;
  Object<PseudoTcpSocket> tcp_;
  bool open_ = false;
  bool input_ended_ = false;
  bool output_ended_ = false;
  /// Taken from one side, and not yet by the other.
  std::string outgoing_;
  std::string incoming_;
  Source readable_;
  Source writable_;
  Source clock_;
  Source end_;
};

}  // namespace chordd
