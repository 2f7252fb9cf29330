#pragma once

#include "overlay/broadcaster.hpp"
#include "overlay/lookup.hpp"
#include "overlay/roster.hpp"
#include "overlay/vivaldi.hpp"

namespace chordd {

/// The parts of the overlay, wired together. Services are built on this.
struct Overlay {
  Overlay(Environment& environment, Contact contact);

  Environment& env;
  Deferred deferred;
  Roster roster;
  Self self;
  Links links;
  Ring ring;
  LongLinks long_links;
  RoutingTable table;
  Shortcuts shortcuts;
  EdgePeers edge_peers;
  Uplink uplink;
  Router router;
  Rpc rpc;
  Lookup lookup;
  Broadcaster broadcaster;
  Vivaldi vivaldi;
};

}  // namespace chordd
