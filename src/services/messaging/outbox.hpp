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
#include "services/messaging/recipient_queue.hpp"
#include "services/naming/name_lease.hpp"

namespace chordd {

/// A bundle of plain messages, and where it goes. The destination has passed check_destination.
struct SendRequest {
  chord::Destination to;
  std::string channel;
  Payload bundle;
  Duration timeout{};
  /// Somebody is waiting for the receipt.
  bool prompt = true;
  /// For Scope::Topic, whose names are then the subscribers. With a topic, the bundle is in the form of
  /// release 0.1, and otherwise as topics.proto says.
  std::string topic;
  std::string group;
  /// Told of each recipient's fate, if set.
  std::function<void(const std::string&, const Result<void>&)> settled;
};

/// Sends plain messages, and keeps each bundle until its fate is known. Its users bound how much that is.
class Outbox final : RecipientQueue::Owner {
 public:
  using Done = std::function<void(const chord::Receipt&)>;

  Outbox(Overlay& overlay, NameLease& name_lease, Resolver& resolver);

  /// While the peer is not connected, or has no name yet, the bundle waits. `done` runs once.
  void send(SendRequest request, Done done);
  /// Fetches the receipts that the recipients are still gathering, for bundles that were not sent as prompt.
  void ask_for_receipts();
  bool idle() const { return pending_.empty(); }
  /// Whether the last word of that recipient is that it is not where its name points.
  bool is_missing(const std::string& name) const {
    const auto found = queues_.find(name);
    return found != queues_.end() && !found->second->idle() && found->second->is_absent();
  }

 private:
  struct PendingSend {
    PendingSend(SendRequest what, Clock& clock, std::function<void()> on_deadline)
        : request(std::move(what)), deadline_timer(clock, std::move(on_deadline)) {}

    SendRequest request;
    Done done;
    chord::Receipt receipt;
    std::vector<std::shared_ptr<RecipientQueue>> queues;
    /// For a multicast: the queues that it was sent on, by the peer that it was sent to.
    std::unordered_multimap<PeerId, RecipientQueue*> sent_to;
    std::size_t prepared = 0;
    std::size_t unsettled = 0;
    bool launched = false;
    TimePoint deadline;
    Timer deadline_timer;
  };

  void transmit(std::uint64_t id, RecipientQueue& queue) override;
  void settle(std::uint64_t id, const RecipientQueue& queue, const Result<void>& fate) override;
  void on_looked_up() override;

  void on_receipts(const Arrival& arrival);
  void on_bounce(const wire::Bounce& bounce);
  void on_deadline(std::uint64_t id);
  void sweep();

  std::optional<Error> obstacle_to(const SendRequest& request) const;
  void launch_waiting();
  void choose_queues(PendingSend& pending);
  bool gathered(PendingSend& pending);
  void launch(std::uint64_t id, PendingSend& pending);
  void broadcast(std::uint64_t id, const PendingSend& pending);
  wire::Envelope envelope(std::uint64_t id, const PendingSend& pending) const;
  void send_frame(std::uint64_t id, PendingSend& pending, const std::vector<RecipientQueue*>& queues);
  std::vector<std::shared_ptr<RecipientQueue>> queues_of(std::uint64_t id, PeerId peer) const;
  void fail(std::uint64_t id, const Error& error);
  void finish(std::uint64_t id);

  Overlay& overlay_;
  NameLease& name_lease_;
  Resolver& resolver_;
  std::uint64_t next_id_ = 1;
  std::map<std::uint64_t, PendingSend> pending_;
  /// Not launched yet. They leave in order, so one that waits holds up the rest.
  std::deque<std::uint64_t> waiting_;
  std::unordered_map<std::string, std::shared_ptr<RecipientQueue>> queues_;
  /// Until when a multicast waits for the next of its names to resolve.
  TimePoint gather_until_ = never;
  bool launching_ = false;
  Timer launch_timer_;
  Timer sweep_timer_;
};

}  // namespace chordd
