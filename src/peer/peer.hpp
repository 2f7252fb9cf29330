#pragma once

#include <functional>
#include <optional>

#include "chord/event.hpp"
#include "peer/graceful_shutdown.hpp"
#include "services/diagnostics/member_query.hpp"
#include "services/diagnostics/pinger.hpp"
#include "services/membership/membership.hpp"
#include "services/messaging/mailbox.hpp"
#include "services/messaging/outbox.hpp"
#include "services/naming/name_registry.hpp"
#include "services/nat/dial_back.hpp"
#include "services/nat/direct_links.hpp"
#include "services/selection/promotion.hpp"
#include "services/selection/step_down.hpp"
#include "services/selection/super_peer_selector.hpp"

namespace chordd {

struct Middleware;

/// One whole peer. The daemon, the library and the simulator all run this.
class Peer {
 public:
  explicit Peer(Environment& environment);
  Peer(const Peer&) = delete;
  Peer& operator=(const Peer&) = delete;
  ~Peer();

  /// Begins to join, or to found a network; also after a leave, once that is over.
  void start();
  /// Leaves in good order. It takes a few seconds, and with data to hand over as long as that keeps moving.
  void leave(std::function<void()> done);

  bool leaving() const { return shutdown_.under_way(); }
  /// Joined, settled in its role, and found under its name.
  bool ready() const { return membership.settled() && name_lease.current(); }
  /// Why it is not ready, if that is known.
  std::optional<Error> problem() const;
  /// The same, but only if waiting for it to join would be in vain.
  std::optional<Error> obstacle() const;
  chord::PeerInfo describe_self() const;
  chord::NatInfo describe_nat() const;

  Environment& env;
  PersistentState persistent_state;
  Overlay overlay;
  KnownPeers known_peers;
  Bootstrap bootstrap;
  Reachability reachability;
  DialBack dial_back;
  NatDetector nat;
  DirectLinks direct_links;
  SuperPeerList super_peers;
  RingIdAllocator id_allocator;
  Membership membership;
  NameRegistry registry;
  NameLease name_lease;
  Resolver resolver;
  Outbox outbox;
  Mailbox mailbox;
  Pinger pinger;
  SuperPeerSelector selector;
  SelectionServer selection_server;
  MemberQuery member_query;
  Promotion promotion;
  StepDown step_down;
  /// Behind a pointer, since its headers are many and most users of a peer need none of them.
  const std::unique_ptr<Middleware> middleware;

  Signal<const chord::Event&> event;
  /// `ready` or `problem` may have changed.
  Signal<> progressed;

 private:
  void wire_services();
  void wire_events();
  void on_self_changed();
  void announce_left();

  GracefulShutdown shutdown_;
  bool was_connected_ = false;
  bool was_member_ = false;
  bool warned_unreachable_ = false;
  chord::PeerInfo last_self_;
  Timer left_timer_;
};

chord::PeerInfo describe(const Contact& contact);

}  // namespace chordd
