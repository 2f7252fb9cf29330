#pragma once

#include <deque>
#include <map>
#include <memory>

#include "services/messaging/outbox.hpp"
#include "services/pubsub/subscription_client.hpp"

namespace chordd {

/// A publisher multicasts by name to the subscribers that the directory lists, so a message goes only where
/// it is wanted and outlasts moves and failures like any other. A new subscriber tells the publishers itself.
class Topics {
 public:
  Topics(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& subscription_client,
         Outbox& outbox);

  /// The subject is from source_key. Each call is ended by one of `unsubscribe`, also if it fails. `done`
  /// runs once the publishers know.
  void subscribe(const std::string& subject, Duration timeout, Callback<void> done);
  void unsubscribe(const std::string& subject);
  /// Like Outbox::send. It does not wait for subscribers that fall behind the others, and names none.
  void publish(SendRequest request, Outbox::Done done);

 private:
  struct Subscription {
    std::size_t listeners = 0;
    bool announcing = false;
    bool announced = false;
    /// Under which name, and by when at the latest.
    std::string name;
    TimePoint announced_by;
    std::vector<std::pair<TimePoint, Callback<void>>> waiters;
  };

  struct Subscriber {
    TimePoint since;
    TimePoint expires;
    std::size_t unsettled_bytes = 0;
    /// It is not waited for until it has caught up.
    bool lagging = false;
    bool absent = false;
  };

  struct Waiting {
    SendRequest request;
    Outbox::Done done;
    TimePoint deadline;
  };

  struct Publication {
    bool known = false;
    std::map<std::string, Subscriber> subscribers;
    std::deque<Waiting> waiting;
    TimePoint last_used;
  };

  struct PendingSend;

  void on_publishers(const std::string& subject, const Result<wire::Members>& members);
  void conclude(const std::string& subject, const Result<void>& result);
  void on_subscribed(const Caller& caller, const wire::Subscribed& question);
  void on_subscribers(const std::string& subject, const Result<wire::Members>& members);
  void add_subscriber(Publication& publication, const std::string& name, bool fresh);
  void send(const std::shared_ptr<Publication>& publication, SendRequest request, Outbox::Done done);
  static Subscriber* release(PendingSend& pending, const std::string& name);
  void on_settled(PendingSend& pending, const std::string& name, const Result<void>& fate);
  void review();

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  SubscriptionClient& subscription_client_;
  Outbox& outbox_;
  std::map<std::string, Subscription> subscriptions_;
  std::map<std::string, std::shared_ptr<Publication>> publications_;
  /// Of bundles that only laggards still need.
  std::size_t lagging_bytes_ = 0;
  Timer review_timer_;
};

}  // namespace chordd
