#pragma once

#include <nice/agent.h>

#include <functional>
#include <optional>
#include <vector>

#include "core/nat_traversal.hpp"
#include "net/udp_stream.hpp"

namespace chordd {

/// One end of one ICE connection, and the stream over it. It lives on the GLib thread.
class IceAgent {
 public:
  struct Plan {
    bool controlling = false;
    std::vector<Address> local;
    std::optional<Address> stun_server;
  };

  struct Events {
    NatTraversal::Gathered gathered;
    /// With a socket whose bytes travel to the other peer, which is at this address.
    std::function<void(Descriptor, const Address&)> connected;
    /// From the context; the agent is to be destroyed.
    std::function<void()> ended;
  };

  IceAgent(GMainContext* context, const Plan& plan, Events events);
  IceAgent(const IceAgent&) = delete;
  IceAgent& operator=(const IceAgent&) = delete;
  ~IceAgent();

  void connect(const IceDescription& remote);
  bool connected() const { return stream_.has_value(); }

 private:
  void on_gathered();
  void on_pair_selected();
  void on_datagram(std::string_view bytes);

  GMainContext* context_;
  Events events_;
  Object<NiceAgent> agent_;
  unsigned stream_id_ = 0;
  /// The other end may be through a moment sooner.
  std::vector<std::string> early_;
  std::optional<UdpStream> stream_;
};

}  // namespace chordd
