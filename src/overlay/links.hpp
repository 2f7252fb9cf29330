#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "core/environment.hpp"
#include "core/signal.hpp"
#include "overlay/link_sessions.hpp"
#include "overlay/peer_link_state.hpp"
#include "overlay/roster.hpp"

namespace chordd {

/// One link to each peer that is talked to: opened on demand, watched, redialled, and closed when idle.
/// No signal is raised from inside a call to it.
class Links final : LinkSessions::Listener {
 public:
  using Handler = std::function<void(const Contact& from, wire::Header& header, const Payload& payload)>;

  Links(Environment& env, Self& self, const Roster& roster);

  /// Dials if need be. False if too much is queued for that peer.
  bool send(const Contact& to, const wire::Header& header, const Payload& payload);
  /// To a peer that has or had a link.
  bool send(PeerId to, const wire::Header& header, const Payload& payload);
  template <class To, class Message>
  bool send(const To& to, const Message& message) {
    return send(to, header_for<Message>(), encode(message));
  }

  void on_kind(std::uint32_t kind, Handler handler) { handlers_.add(kind, std::move(handler)); }
  template <class Message, class Service>
  void on(Service* service, void (Service::*handler)(const Contact&, const Message&)) {
    on_kind(Message::KIND,
            [this, service, handler](const Contact& from, wire::Header&, const Payload& payload) {
              Message message;
              if (parse(message, payload.view())) return (service->*handler)(from, message);
              ++env_.counters.frames_malformed;
            });
  }

  Hold hold(const Contact& contact, Watch watch);
  /// Probes a peer now; `lost` follows if it does not answer.
  void check(const Contact& contact);
  /// Breaks every link to a peer, so that it notices even if it is not running now.
  void drop(PeerId peer);

  /// Null unless a link to the peer is open and answering.
  const PeerLinkState* linked(PeerId peer) const;
  std::vector<const PeerLinkState*> all_linked() const;
  std::size_t peers_known() const { return remotes_.size(); }
  bool is_super(PeerId peer) const;
  /// Nothing is known against this super peer being at its ring ID and alive.
  bool usable(const Contact& contact) const;
  /// It is not usable, on evidence that was gathered no earlier than this.
  bool gone_since(const Contact& contact, TimePoint time) const;
  /// An answer from it is late, though not yet for long enough to give it up.
  bool doubtful(PeerId peer) const;
  /// The round-trip time to an ordinary other peer.
  Duration typical_rtt() const { return std::max(typical_.smoothed(), far_rtt_); }
  /// As measured to peers all over the network, since this peer's own links may all be short.
  void set_far_rtt(Duration rtt) { far_rtt_ = rtt; }
  const Roster& roster() const { return roster_; }
  LinkSessions& link_sessions() { return link_sessions_; }
  TwinArbiter& twins() { return link_sessions_.twins(); }
  const TwinArbiter& twins() const { return link_sessions_.twins(); }

  /// If it is set, it sees every frame first, and returns false for one that is to be dropped.
  std::function<bool(PeerId from, wire::Header& header, const Payload& payload)> screen;
  /// The same for each frame that is about to go to a limited member.
  std::function<bool(PeerId to, const wire::Header& header, const Payload& payload)> screen_outgoing;
  /// Receives every frame that has a route.
  Handler on_routed;
  /// The peer is unreachable, silent, restarted or has left. Raised again for each failed attempt.
  Signal<PeerId> lost;
  /// Whatever place the peer had in the ring is free: it is lost, or says that it is elsewhere. It follows
  /// `lost`, so the ring still has the peer when that is raised.
  Signal<PeerId> vacated;
  /// A peer that was lost is heard again.
  Signal<const Contact&> revived;
  /// The peer is still there, but frames between the two may have been lost.
  Signal<PeerId> interrupted;
  Signal<const Greeting&> greeted;
  /// This peer did not run for a while, so others may have given it up.
  Signal<> woke;
  /// A routed frame waited for a link that has now opened, or was meant for a peer that has failed. Its next
  /// hop is to be chosen anew.
  Signal<Frame&> returned;

 private:
  void on_opening(LinkId link, PeerId peer) override;
  void on_hello(LinkId link, const Greeting& greeting) override;
  std::optional<LinkSessions::Incumbent> incumbent(PeerId peer, std::uint64_t new_run) const override;
  void on_heard(PeerId peer) override;
  void on_frame(PeerId peer, wire::Header& header, const Payload& payload) override;
  void on_ended(LinkId link, PeerId peer, Ending ending) override;

  PeerLinkState* find(PeerId peer) const { return find_in(remotes_, peer); }
  PeerLinkState& obtain(const Contact& contact);
  bool send(PeerLinkState& remote, const wire::Header& header, const Payload& payload);
  void take_greeting(LinkId link, const Greeting& greeting);
  void activate(PeerLinkState& remote, LinkId link);
  void recover(PeerLinkState& remote);
  void fail(PeerLinkState& remote);
  void release_waiting(PeerLinkState& remote);
  void abort_links(PeerLinkState& remote, bool only_dialling);

  // Everything that happens by the clock, in links_upkeep.cpp.
  void reach(PeerLinkState& remote);
  void advance_attempt(PeerLinkState& remote);
  void send_keepalive(PeerLinkState& remote);
  void acknowledge_bulk(PeerLinkState& remote);
  void on_keepalive(const Contact& from, const wire::KeepAlive& message);
  void on_echo(const Contact& from, const wire::KeepAliveEcho& message);
  TimePoint probe_due(PeerLinkState& remote) const;
  TimePoint expiry(const PeerLinkState& remote) const;
  TimePoint next_due(PeerLinkState& remote) const;
  /// Only ever brings the timer forward, which is cheap enough for every frame.
  void schedule(PeerLinkState& remote);
  void reschedule(PeerLinkState& remote);
  void tend(PeerId peer);

  Environment& env_;
  Self& self_;
  const Roster& roster_;
  LinkSessions link_sessions_;
  Handlers<Handler> handlers_;
  /// An entry is erased only by its own timer, so references stay valid through any signal.
  StableMap<PeerId, PeerLinkState> remotes_;
  RoundTrip typical_{100ms};
  TimePoint first_slow_echo_ = never;
  Duration far_rtt_{};
  Timer wake_timer_;
};

}  // namespace chordd
