#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <optional>

#include "overlay/edge_peers.hpp"
#include "overlay/routing_table.hpp"
#include "overlay/shortcuts.hpp"
#include "overlay/uplink.hpp"

namespace chordd {

/// A routed frame at its recipient. Valid during the handler's call.
struct Arrival {
  const wire::Header& header;
  const wire::Target& target;
  const Payload& payload;

  Location origin() const {
    return {RingId{header.route().from_ring_id()}, PeerId{header.route().from_peer_id()}};
  }
};

/// Adds a recipient to a header.
void address_to(wire::Header& header, const Location& location, std::uint64_t tag = 0);
/// Addresses a header to whichever super peer the ID leads to.
void address_to(wire::Header& header, RingId id, wire::Unheld unheld);

/// Of a frame that was FORBIDDEN.
Error refusal_in(const wire::Bounce& bounce);

/// Passes routed frames on, hop by hop, and hands those for this peer to the service for their kind.
class Router {
 public:
  using Handler = std::function<void(const Arrival&)>;
  using BounceHandler = std::function<void(const wire::Bounce&)>;

  Router(Environment& env, Self& self, Links& links, Ring& ring, const RoutingTable& table,
         Shortcuts& shortcuts, EdgePeers& edge_peers, const Uplink& uplink);

  /// Sends a frame that has been addressed. It is dropped while this peer has no location. No handler runs
  /// from inside the call.
  void send(wire::Header header, const Payload& payload);
  /// The same, but never by a direct link.
  void relay(wire::Header header, const Payload& payload);

  template <class Message>
  void send(const Location& to, const Message& message) {
    wire::Header header = header_for<Message>();
    address_to(header, to);
    send(std::move(header), encode(message));
  }

  /// Tells a frame's origin that it is forbidden.
  void refuse(const wire::Header& header, const Error& why) {
    bounce(header, wire::Bounce::FORBIDDEN, why.message);
  }

  void on_kind(std::uint32_t kind, Handler handler) { handlers_.add(kind, std::move(handler)); }
  /// For frames of this kind that came back.
  void on_bounce(std::uint32_t kind, BounceHandler handler) {
    bounce_handlers_.add(kind, std::move(handler));
  }
  /// For requests that came back, whatever their kind.
  BounceHandler on_request_bounced;
  /// The super peer that seems to own an ID; null if there is no telling.
  std::function<const Contact*(RingId)> likely_owner;
  /// Sees each frame of this peer's own first, and returns true if it sends that by a direct link.
  std::function<bool(wire::Header&, const Payload&)> divert;

 private:
  struct Step {
    enum class Action { Deliver, Forward, Wait, Bounce, Drop };
    Action action = Action::Drop;
    NextHop next;
  };

  /// Frames in order of arrival, bounded in bytes.
  struct Queue {
    std::deque<std::pair<TimePoint, Frame>> frames;
    std::size_t bytes = 0;
  };

  bool stamp_source(wire::Header& header) const;
  void on_routed(const Contact& from, wire::Header& header, const Payload& payload);
  void on_returned(Frame& frame);
  void on_bounce_frame(const Arrival& arrival);
  void on_ring_changed();

  Step decide(wire::Target& target, const wire::Route& route, bool data) const;
  bool starts_here(const wire::Route& route) const;
  bool crosses_ring(const wire::Header& header, const wire::Target& target, const Step& step) const;
  Step decide_outside_ring(const wire::Route& route) const;
  Step decide_as_owner(wire::Target& target, const wire::Route& route) const;
  void route(wire::Header& header, const Payload& payload);
  bool route_to_likely_owner(wire::Header& header, const Payload& payload);
  void split(wire::Header& header, const Payload& payload);
  void take(const Step& step, wire::Header& header, const Payload& payload);
  void deliver(const wire::Header& header, const Payload& payload);
  void bounce(const wire::Header& header, wire::Bounce::Reason reason, const std::string& why = {});
  void enqueue(Queue& queue, const wire::Header& header, const Payload& payload);
  void deliver_own();
  void retry_parked();

  Environment& env_;
  Self& self_;
  Links& links_;
  Ring& ring_;
  const RoutingTable& table_;
  Shortcuts& shortcuts_;
  EdgePeers& edge_peers_;
  const Uplink& uplink_;
  Handlers<Handler> handlers_;
  Handlers<BounceHandler> bounce_handlers_;

  /// The last successor, to which a peer that has left the ring passes stragglers.
  std::optional<Contact> heir_;
  /// Frames from this peer to itself, and frames that wait for the ring to mend.
  Queue own_;
  Queue parked_;
  Timer own_timer_;
  Timer parked_timer_;
};

}  // namespace chordd
