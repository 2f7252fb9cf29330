#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "chord/result.hpp"

namespace chord {

enum class Role { Edge, Super };

struct PeerInfo {
  std::string name;
  /// An edge peer has the ring ID of its super peer.
  std::uint64_t ring_id = 0;
  /// HOST:PORT; empty if unknown.
  std::string address;
};

/// A Vivaldi coordinate, in milliseconds. The estimated round trip between two peers is the distance between
/// their positions plus both heights.
struct Coordinate {
  std::vector<double> position;
  double height = 0;
  /// The relative error of this peer's own estimates; 1 until it has measured any.
  double error = 1;
};

/// How a NAT chooses the public port of what this host sends by UDP.
enum class NatMapping {
  Unknown,
  None,       ///< There is no NAT.
  Stable,     ///< The same for every destination.
  Symmetric,  ///< Another for each destination, which defeats most direct links.
};

/// Whose UDP packets a NAT or firewall lets in.
enum class NatFiltering {
  Unknown,
  None,            ///< Anybody's.
  Address,         ///< Those of hosts that were sent to.
  AddressAndPort,  ///< Those of the very ports that were sent to.
};

/// What lies between this host and the others.
struct NatInfo {
  /// The IP address at which others see this host; empty until known.
  std::string public_address;
  NatMapping mapping = NatMapping::Unknown;
  NatFiltering filtering = NatFiltering::Unknown;
  /// Whether any STUN server answers; empty until one has been tried.
  std::optional<bool> udp;
  /// The one that the findings rest on.
  std::string stun_server;
};

/// Of the ranges of the store that one super peer owns. Node::store_status has those of the whole network.
struct StoreHealth {
  std::size_t ranges = 0;
  /// How many of them are in each RangeCondition of that name.
  std::size_t few_copies = 0;
  std::size_t provisional = 0;
  std::size_t unreadable = 0;
  std::size_t first_release = 0;
  /// The holders that do not answer.
  std::vector<std::string> awaited;
};

struct Status {
  PeerInfo self;
  std::string fingerprint;
  /// In the ring, or attached to a super peer.
  bool connected = false;
  Role role = Role::Edge;
  /// Why the peer has this role, in words.
  std::string role_reason;
  /// Whether other peers can dial this one; empty until known.
  std::optional<bool> reachable;
  /// Names; empty where there is none.
  std::string super_peer;
  std::string successor;
  std::string predecessor;
  std::size_t edge_peers = 0;
  std::size_t super_peers = 0;
  /// The overlay address; empty while not connected.
  std::string location;
  /// What keeps the peer from its job: from joining, from having its name, or from serving its data. It may
  /// be set while the peer is ready.
  std::optional<Error> problem;
  /// Totals since the peer started; docs/commands.md lists them.
  std::map<std::string, std::uint64_t> counters;
  /// The super peer that an edge peer would fail over to.
  std::string standby;
  Coordinate coordinate;
  NatInfo nat;
  /// Joined, settled in its role, and found under its name.
  bool ready = false;
  /// Of the peer, which may differ from the library's.
  std::string version;
  /// In bytes: what it holds of the store and the queues, and the most that it may.
  std::uint64_t store_used = 0;
  std::uint64_t store_quota = 0;
  StoreHealth store_health;
};

/// One peer of the network.
struct Member {
  /// An edge peer comes without its address.
  PeerInfo peer;
  Role role = Role::Edge;
  /// Empty until it has measured another peer.
  std::optional<Coordinate> coordinate;
};

/// What the peer at the other end of a link is to this one. Later versions may add kinds.
enum class LinkKind { Other, Successor, Predecessor, Finger, SuperPeer, EdgePeer, Standby, Shortcut, Direct };

struct LinkInfo {
  PeerInfo peer;
  LinkKind kind = LinkKind::Other;
  std::chrono::microseconds rtt{};
};

/// Where a name lives.
struct Resolution {
  std::string name;
  std::string fingerprint;
  /// The overlay address, usable as a recipient until the peer moves.
  std::string location;
  /// The peer itself, or the super peer that it is attached to.
  PeerInfo super_peer;
};

struct Pong {
  std::chrono::microseconds rtt{};
  /// Links crossed on the way there. More than one means that it was relayed.
  unsigned hops = 0;
  /// What a direct link would take, by the two coordinates; empty until both peers have one.
  std::optional<std::chrono::microseconds> estimated_rtt;
  /// What the peer says of itself, as in its Status.
  Role role = Role::Edge;
  std::optional<bool> reachable;
  std::string version;
};

/// One super peer that an iterative lookup asked.
struct Hop {
  PeerInfo peer;
  std::chrono::microseconds rtt{};
  bool answered = false;
};

}  // namespace chord
