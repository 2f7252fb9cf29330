#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <string_view>
#include <vector>

#include "core/deferred.hpp"
#include "core/recent_ids.hpp"
#include "core/timing.hpp"
#include "overlay/edge_peers.hpp"
#include "overlay/recent_broadcasts.hpp"
#include "overlay/routing_table.hpp"
#include "overlay/uplink.hpp"
#include "proto/broadcast.pb.h"

namespace chordd {

struct BroadcastOutcome {
  /// Peers other than the origin that it was passed to.
  std::uint32_t reached = 0;
  bool complete = true;
};

/// A Spread whose task is every peer of a range of ring IDs.
wire::Spread spread_over(RingRange range);
wire::Spread spread_everywhere();

/// Spreads a frame along a tree of links. Each peer keeps the frame until those that it passed it to have
/// done their share, and gives the share of one that fails to another.
class Broadcaster {
 public:
  using Handler = std::function<void(const wire::Spread& spread, const Payload& payload)>;
  using Done = std::function<void(const BroadcastOutcome&)>;

  Broadcaster(Environment& env, Self& self, Links& links, const Ring& ring, const RoutingTable& table,
              EdgePeers& edge_peers, const Uplink& uplink);

  /// The caller sets the task and the inner fields. `done` may be empty.
  void send(wire::Spread spread, Lane lane, const Payload& payload, Duration timeout, Done done);
  void on_kind(std::uint32_t inner_kind, Handler handler) { handlers_.add(inner_kind, std::move(handler)); }

  /// Upkeep, which nobody waits for.
  template <class Message>
  void send(wire::Spread spread, const Message& message) {
    spread.set_inner_kind(Message::KIND);
    send(std::move(spread), Lane::Control, encode(message), timing::broadcast_relay_timeout, {});
  }
  template <class Message, class Service>
  void on(Service* service, void (Service::*handler)(const Message&)) {
    on_kind(Message::KIND, [this, service, handler](const wire::Spread&, const Payload& payload) {
      Message message;
      if (parse(message, payload.view())) return (service->*handler)(message);
      ++env_.counters.frames_malformed;
    });
  }

 private:
  struct Job {
    Job(Clock& clock, std::function<void()> on_deadline) : deadline(clock, std::move(on_deadline)) {}

    Lane lane = Lane::Control;
    Payload payload;
    Done done;
    BroadcastOutcome outcome;
    std::size_t open_shares = 0;
    std::vector<PeerId> failed;
    Timer deadline;
  };

  /// Part of a job, with another peer. Without one, it waits for this peer to be connected.
  struct Share {
    std::uint64_t job = 0;
    wire::Spread spread;
    PeerId peer = PeerId::None;
    Hold hold;
  };

  void on_spread(const Contact& from, const wire::Header& header, const Payload& payload);
  void on_done(const Contact& from, const wire::SpreadDone& message);
  void on_interrupted(PeerId peer);

  void start(wire::Spread spread, Lane lane, const Payload& payload, Duration timeout, Done done);
  void perform(std::uint64_t job, wire::Spread spread);
  std::uint32_t deliver_locally(const Job& job, wire::Spread spread, std::uint32_t limit);
  void deliver(const wire::Spread& spread, const Payload& payload);
  void pass_on(std::uint64_t job, const wire::Spread& spread);
  void assign(std::uint64_t job, const wire::Spread& spread, const Contact* peer);
  bool transmit(std::uint64_t request, const Share& share);
  void reassign(std::uint64_t request);
  void reassign_all(PeerId peer);
  void close_share(std::uint64_t job);
  void finish(std::uint64_t job);

  Environment& env_;
  Self& self_;
  Links& links_;
  const Ring& ring_;
  const RoutingTable& table_;
  const EdgePeers& edge_peers_;
  const Uplink& uplink_;
  Handlers<Handler> handlers_;

  RecentIds seen_;
  RecentBroadcasts recent_;
  std::map<std::uint64_t, Job> jobs_;
  std::map<std::uint64_t, Share> shares_;
  std::size_t held_bytes_ = 0;
  std::uint64_t next_number_ = 1;
  Deferred deferred_;
  Timer waiting_timer_;
};

}  // namespace chordd
