#pragma once

#include <functional>
#include <optional>

#include "chord/event.hpp"
#include "peer/graceful_shutdown.hpp"
#include "services/channels/subsystem.hpp"
#include "services/diagnostics/subsystem.hpp"
#include "services/members/subsystem.hpp"
#include "services/queues/subsystem.hpp"
#include "services/streams/ports.hpp"
#include "services/streams/streams.hpp"

namespace chordd {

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
  bool ready() const {
    return membership.own.settled() && naming.lease.current() && overlay.roster.tolerates(overlay.self.id());
  }
  /// Why it is not ready, if that is known.
  std::optional<Error> problem() const;
  /// Whatever keeps it from its job, for its operator: that problem, a wait that has lasted, or trouble with
  /// its data.
  std::optional<Error> trouble() const;
  /// The problem, but only if waiting for it to join would be in vain.
  std::optional<Error> obstacle() const;
  chord::PeerInfo describe_self() const;
  chord::NatInfo describe_nat() const;

  Environment& env;
  PersistentState persistent_state;
  Overlay overlay;
  DiscoverySubsystem discovery;
  NatSubsystem nat;
  MembershipSubsystem membership;
  NamingSubsystem naming;
  MessagingSubsystem messaging;
  SelectionSubsystem selection;
  DiagnosticsSubsystem diagnostics;
  MembersSubsystem members;
  ChannelsSubsystem channels;
  Streams streams;
  Ports ports;
  PubSubSubsystem pubsub;
  RecordsSubsystem records;
  RangesSubsystem ranges;
  StoreSubsystem store;
  QueuesSubsystem queues;

  Signal<const chord::Event&> event;
  /// `ready` or `problem` may have changed.
  Signal<> progressed;

 private:
  void wire_services();
  void wire_events();
  void on_self_changed();
  void announce_left();
  void note_progress();
  std::optional<Error> data_trouble() const;

  GracefulShutdown shutdown_;
  /// Since when it has been connected but not ready.
  TimePoint unready_since_ = never;
  bool was_connected_ = false;
  bool was_member_ = false;
  bool warned_unreachable_ = false;
  chord::PeerInfo last_self_;
  Timer left_timer_;
};

chord::PeerInfo describe(const Contact& contact);

}  // namespace chordd
