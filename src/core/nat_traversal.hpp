#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/address.hpp"
#include "core/result.hpp"
#include "core/signal.hpp"
#include "core/time.hpp"

namespace chordd {

/// From where a STUN server is asked to answer.
enum class StunChange { None, Port, Address };

struct StunAnswer {
  /// The IP address and port that the answer came from.
  Address source;
  /// Where the server saw the question come from.
  Address mapped;
  /// That is not the socket's own address.
  bool translated = false;
  /// The server's second address, if it names one.
  std::optional<Address> other;
};

/// One UDP socket. Destroying it drops its questions; a callback must not do that.
class StunClient {
 public:
  virtual ~StunClient() = default;

  /// Repeats the question until it is answered. Fails with TimedOut for silence, and with Refused if the
  /// server cannot do as asked. `done` never runs from inside the call.
  virtual void ask(const Address& server, StunChange change, Duration timeout, Callback<StunAnswer> done) = 0;
};

/// A question that this peer's STUN server has been asked.
struct StunQuestion {
  static constexpr std::size_t transaction_size = 16;

  std::string transaction;
  Address client;
};

struct IceDescription {
  static constexpr std::size_t max_candidates = 16;

  struct Candidate {
    Address address;
    std::uint32_t priority = 0;
    bool reflexive = false;
  };

  std::string user;
  std::string password;
  std::vector<Candidate> candidates;
};

/// One end of an attempt to punch through. If it succeeds, the transport reports a link as if the other peer
/// had dialled. Destroying it ends the attempt, but not that link.
class IceSession {
 public:
  virtual ~IceSession() = default;

  virtual void connect(const IceDescription& remote) = 0;
};

/// All that a peer does by UDP to get through NAT: STUN and ICE, or the simulator's model of them.
class NatTraversal {
 public:
  using Gathered = std::function<void(const IceDescription&)>;

  virtual ~NatTraversal() = default;

  /// Null if the system gives no socket.
  virtual std::unique_ptr<StunClient> open_stun() = 0;
  /// Whether to answer STUN on the number of the listening port.
  virtual void serve_stun(bool serving) = 0;
  /// Answers a question that another peer was asked.
  virtual void answer_stun(const StunQuestion& question) = 0;
  /// Exactly one end controls. `gathered` never runs from inside the call, nor once the session is gone.
  virtual std::unique_ptr<IceSession> start_ice(bool controlling, const std::optional<Address>& stun_server,
                                                Gathered gathered) = 0;

  /// Has a peer on another host answer the question; false if there is none.
  std::function<bool(const StunQuestion&)> pass_on_stun;
  /// This host's own addresses are new.
  Signal<> addresses_changed;
};

}  // namespace chordd
