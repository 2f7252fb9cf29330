#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include <functional>
#include "core/address.hpp"
#include "core/identity.hpp"
#include "core/payload.hpp"
#include "core/result.hpp"

namespace chordd {

/// Never used twice by one transport.
enum class LinkId : std::uint64_t { None = 0 };

/// Frames keep their order within a lane. Upkeep overtakes data, and data overtakes the background as far as
/// RightOfWay allows. The last two share one bound.
enum class Lane { Control, Data, Background };

struct OpenedLink {
  /// The other end has proved that it holds this key, and has been admitted.
  PublicKey key;
  /// Its IP address and port as seen from here.
  Address remote;
  /// It runs over UDP, through a hole that ICE punched, and is no good for bulk.
  bool punched = false;
};

/// A transport never calls these from inside a call made to it.
class TransportEvents {
 public:
  virtual ~TransportEvents() = default;
  /// A dial succeeded, or another peer dialled this one.
  virtual void on_open(LinkId link, const OpenedLink& opened) = 0;
  /// Bytes arrived, though perhaps not yet a whole frame.
  virtual void on_activity(LinkId link) = 0;
  virtual void on_frame(LinkId link, std::string_view header, const Payload& payload) = 0;
  /// A dial failed or a link ended; without an error if the other end closed it. Not called after
  /// Transport::close or abort.
  virtual void on_close(LinkId link, const std::optional<Error>& error) = 0;
};

/// Has the last word on who gets a link. It calls nothing of the transport from inside a call.
class Gate {
 public:
  enum class Verdict { Admitted, NetworkKeyRequired, GrantRequired, Revoked };

  virtual ~Gate() = default;
  /// Each is empty if this peer has none.
  virtual const std::string& own_grant() const = 0;
  virtual const std::string& root() const = 0;
  /// The fingerprint of the root's key.
  virtual const std::string& network() const = 0;
  /// The other end has proved that it holds the key. Its grant may be anything.
  virtual Verdict judge(const PublicKey& key, std::string_view grant, bool has_network_key) = 0;

  /// For a peer that is refused as Revoked, and what that peer does with it. An honest one passes it on to
  /// its edge peers, which might otherwise never hear of it.
  virtual std::string revocation_of(const PublicKey& key) const = 0;
  virtual void hear_revocation(std::string_view revocation) = 0;

  /// Passes a newcomer's request on to the authority, and later calls `answer`.
  std::function<void(const PublicKey& key, std::string_view request, std::function<void(std::string)> answer)>
      redeem;
};

/// Authenticated, ordered links that carry frames: TLS over TCP, or the simulator's model of it.
class Transport {
 public:
  virtual ~Transport() = default;
  virtual void attach(TransportEvents& events) = 0;
  /// The address that is listened on, which may be a wildcard.
  virtual Address listen_address() const = 0;
  /// The host's own addresses that the listener answers on.
  virtual std::vector<Address> local_addresses() const = 0;

  /// A host name is resolved anew each time.
  virtual LinkId dial(const Address& address) = 0;
  /// False if the lane's queue is full.
  virtual bool send(LinkId link, Lane lane, std::string_view header, const Payload& payload) = 0;
  /// Sends what is queued, then closes.
  virtual void close(LinkId link) = 0;
  virtual void abort(LinkId link) = 0;

  /// Without one, the network key decides.
  Gate* gate = nullptr;
};

}  // namespace chordd
