#pragma once

#include <deque>
#include <map>
#include <memory>

#include "services/pubsub/fanout.hpp"
#include "services/pubsub/subscription_client.hpp"

namespace chordd {

/// Topics as release 0.1 has them, which are used beside the buckets while such a peer is in the network.
/// Each topic has its own list in the directory, and a new subscriber tells the publishers itself.
class FirstReleaseTopics {
 public:
  FirstReleaseTopics(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& subscription_client,
                     Fanout& fanout);

  /// Whether that release could name it.
  static bool can_carry(std::string_view topic) { return static_cast<bool>(check_label("topic", topic)); }
  static std::string subject_for(std::string_view channel, std::string_view topic) {
    return std::string(channel).append("@").append(topic);
  }

  /// The subject is from subject_for. Each call is ended by one of `unsubscribe`.
  void subscribe(const std::string& subject);
  /// `done` runs once the publishers know of the subscription.
  void confirm(const std::string& subject, Duration timeout, Callback<void> done);
  void unsubscribe(const std::string& subject);
  /// Like Fanout::send, to the topic that is the request's one name.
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
  };

  struct Waiting {
    SendRequest request;
    Outbox::Done done;
    TimePoint deadline;
  };

  struct Audience {
    bool known = false;
    std::map<std::string, Subscriber> subscribers;
    std::deque<Waiting> waiting;
    TimePoint last_used;
  };

  void on_publishers(const std::string& subject, const Result<wire::Members>& members);
  void conclude(const std::string& subject, const Result<void>& result);
  void on_subscribed(const Caller& caller, const wire::Subscribed& question);
  void on_subscribers(const std::string& subject, const Result<wire::Members>& members);
  void add_subscriber(Audience& audience, const std::string& name, bool fresh);
  void send(const std::shared_ptr<Audience>& audience, SendRequest request, Outbox::Done done);
  void review();

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  SubscriptionClient& subscription_client_;
  Fanout& fanout_;
  std::map<std::string, Subscription> subscriptions_;
  std::map<std::string, std::shared_ptr<Audience>> audiences_;
  Timer review_timer_;
};

}  // namespace chordd
