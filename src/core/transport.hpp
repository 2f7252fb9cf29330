#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "core/address.hpp"
#include "core/identity.hpp"
#include "core/payload.hpp"
#include "core/result.hpp"

namespace chordd {

/// Never used twice by one transport.
enum class LinkId : std::uint64_t { None = 0 };

/// Frames keep their order within a lane, and upkeep overtakes data.
enum class Lane { Control, Data };

struct OpenedLink {
  /// The other end has proved that it holds this key and the network key.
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
};

}  // namespace chordd
