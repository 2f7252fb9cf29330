#pragma once

#include <list>
#include <set>

#include <boost/container/small_vector.hpp>
#include "services/messaging/mailbox.hpp"
#include "services/pubsub/first_release_topics.hpp"
#include "services/pubsub/first_release_watch.hpp"
#include "services/pubsub/publication.hpp"

namespace chordd {

/// The subscriptions of this peer's programs.
class Subscriptions {
 public:
  /// A connection that subscribes or publishes.
  using Program = std::uint64_t;
  using Id = std::uint64_t;
  /// It may end any subscription, but must not publish.
  using Listener = std::function<Acceptance(const Publication&)>;

  struct Subscription {
    Interest interest;
    Program program = 0;
    Listener listener;
    bool ended = false;
    bool announced = false;
    /// It is in FirstReleaseTopics too.
    bool in_first_release = false;
  };

  using Matches = boost::container::small_vector<std::shared_ptr<Subscription>, 2>;

  /// What a program has changed since it was last confirmed.
  struct Changes {
    bool empty() const { return buckets.empty() && added.empty(); }

    std::set<Bucket> buckets;
    std::set<Id> added;
  };

  Subscriptions(Overlay& overlay, InterestAnnouncer& announcer, RemoteInterests& remote,
                FirstReleaseWatch& first_release, FirstReleaseTopics& first_release_topics);

  Program new_program() { return ++numbers_made_; }
  /// For Mailbox::resume, once a program whose listener was Strained has caught up.
  static std::string strain_key(Program program) { return "@" + std::to_string(program); }

  /// The interest has been checked. It holds at once for this peer's own publications. Fails with Overloaded.
  Result<Id> add(Interest interest, Program program, Listener listener, Changes& changes);
  void remove(Id id, Changes& changes);
  /// `done` runs once the changes hold for the whole network. They stay in force if it fails.
  void confirm(Changes changes, Duration timeout, Callback<void> done);

  void match(std::string_view channel, std::string_view topic, Matches& matches) const;

 private:
  struct Confirming {
    Changes changes;
    TimePoint deadline;
    Callback<void> done;
  };

  void announce(Subscription& subscription);
  bool needs_first_release(const Subscription& subscription) const;
  void follow_first_release(Subscription& subscription);
  void confirm_first_release(const Confirming& confirming);
  void review();

  Overlay& overlay_;
  InterestAnnouncer& announcer_;
  RemoteInterests& remote_;
  FirstReleaseWatch& first_release_;
  FirstReleaseTopics& first_release_topics_;
  std::map<Id, std::shared_ptr<Subscription>> subscriptions_;
  InterestIndex<std::shared_ptr<Subscription>> index_;
  /// Inboxes that are not announced yet, and when they will be.
  std::map<Id, TimePoint> young_inboxes_;
  /// They wait to learn whether there are peers of release 0.1.
  std::list<Confirming> confirming_;
  std::uint64_t numbers_made_ = 0;
  Timer timer_;
};

}  // namespace chordd
