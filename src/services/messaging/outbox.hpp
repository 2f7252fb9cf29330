#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <unordered_map>
#include <vector>

#include "chord/message.hpp"
#include "services/messaging/flow.hpp"
#include "services/naming/name_claim.hpp"

namespace chordd {

/// A bundle of plain messages, and where it goes. The destination has passed check_destination.
struct Shipment {
  chord::Destination to;
  std::string channel;
  Payload bundle;
  Duration timeout{};
  /// Somebody is waiting for the receipt.
  bool prompt = true;
  /// For Scope::Topic, whose names are then the subscribers.
  std::string topic;
  /// Told of each recipient's fate, if set.
  std::function<void(const std::string&, const Result<void>&)> settled;
};

/// Sends plain messages, and keeps each bundle until its fate is known. Its users bound how much that is.
class Outbox final : Flow::Owner {
 public:
  using Done = std::function<void(const chord::Receipt&)>;

  Outbox(Overlay& overlay, NameClaim& claim, Resolver& resolver);

  /// While the peer is not connected, or has no name yet, the bundle waits. `done` runs once, perhaps from
  /// inside the call.
  void send(Shipment shipment, Done done);
  bool idle() const { return parcels_.empty(); }

 private:
  struct Parcel {
    Parcel(Shipment what, Clock& clock, std::function<void()> on_deadline)
        : shipment(std::move(what)), deadline_timer(clock, std::move(on_deadline)) {}

    Shipment shipment;
    Done done;
    chord::Receipt receipt;
    std::vector<std::shared_ptr<Flow>> flows;
    /// For a multicast: the flows that it was sent on, by the peer that it was sent to.
    std::unordered_multimap<PeerId, Flow*> sent_to;
    std::size_t prepared = 0;
    std::size_t unsettled = 0;
    bool launched = false;
    TimePoint deadline;
    Timer deadline_timer;
  };

  void transmit(std::uint64_t id, Flow& flow) override;
  void settle(std::uint64_t id, const Flow& flow, const Result<void>& fate) override;
  void on_looked_up() override;

  void on_receipts(const Arrival& arrival);
  void on_bounce(const wire::Bounce& bounce);
  void on_deadline(std::uint64_t id);
  void sweep();

  void launch_waiting();
  void choose_flows(Parcel& parcel);
  bool gathered(Parcel& parcel);
  void launch(std::uint64_t id, Parcel& parcel);
  void broadcast(std::uint64_t id, const Parcel& parcel);
  wire::Envelope envelope(std::uint64_t id, const Parcel& parcel) const;
  void send_frame(std::uint64_t id, Parcel& parcel, const std::vector<Flow*>& flows);
  std::vector<std::shared_ptr<Flow>> flows_of(std::uint64_t id, PeerId peer) const;
  void fail(std::uint64_t id, const Error& error);
  void finish(std::uint64_t id);

  Overlay& overlay_;
  NameClaim& claim_;
  Resolver& resolver_;
  std::uint64_t next_id_ = 1;
  std::map<std::uint64_t, Parcel> parcels_;
  /// Not launched yet. They leave in order, so one that waits holds up the rest.
  std::deque<std::uint64_t> waiting_;
  std::unordered_map<std::string, std::shared_ptr<Flow>> flows_;
  /// Until when a multicast waits for the next of its names to resolve.
  TimePoint gather_until_ = never;
  bool launching_ = false;
  Timer launch_timer_;
  Timer sweep_timer_;
};

}  // namespace chordd
