#pragma once

#include <list>

#include "nats/handshake.hpp"
#include "net/listener.hpp"
#include "peer/peer.hpp"

namespace chordd::nats {

class Session;

/// The NATS port. It is a translation onto the peer's topics, on the default channel.
class Server {
 public:
  Server(EventLoop& loop, Peer& peer, Descriptor socket, Access access);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server();

  void log_address() const;
  /// Closes every connection, so that the clients look for the next run while this one leaves.
  void stop();

 private:
  friend class Session;

  void serve(Descriptor socket);
  /// For how long a client is kept waiting for the network. One that stays away must not hold up the clients
  /// of this peer, which can still reach each other.
  Duration patience() const;

  EventLoop& loop_;
  Peer& peer_;
  Access access_;
  Address address_;
  std::string id_;
  std::optional<Listener> listener_;
  /// The oldest first.
  std::list<std::shared_ptr<Session>> sessions_;
  std::uint64_t sessions_made_ = 0;
  /// Of all sessions: what waits to be written to them, and what they have published that has no receipt yet.
  std::size_t unwritten_ = 0;
  std::size_t under_way_ = 0;
  /// `never` while the peer is ready.
  TimePoint unready_since_;
  Timer sweep_timer_;
};

}  // namespace chordd::nats
