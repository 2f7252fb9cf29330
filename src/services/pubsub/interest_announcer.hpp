#pragma once

#include <deque>
#include <map>

#include "core/backoff.hpp"
#include "services/pubsub/interest.hpp"
#include "services/pubsub/subscription_client.hpp"

namespace chordd {

/// The subscriber's side: keeps the publishers of each bucket up to date with this peer's interests in it.
/// The directory only says who those are.
class InterestAnnouncer {
 public:
  InterestAnnouncer(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& directory);

  /// Whether one message could still carry all of the bucket.
  bool has_room(Bucket bucket) const;
  /// Each is for one listener.
  void add(Bucket bucket, const Interest& interest);
  void remove(Bucket bucket, const Interest& interest);
  /// `done` runs once the publishers know of all changes so far. Those that do not answer soon have gone, or
  /// are told later.
  void confirm(Bucket bucket, Duration timeout, Callback<void> done);

 private:
  struct Watcher {
    /// The version that it holds; zero if that is not known.
    std::uint64_t holds = 0;
    TimePoint expires;
    bool being_told = false;
    /// It is not waited for until it answers again.
    bool silent = false;
    TimePoint retry_at = TimePoint::min();
    Backoff backoff;
    CancelScope request;
  };

  struct Waiter {
    std::uint64_t version = 0;
    TimePoint begun;
    TimePoint deadline;
    Callback<void> done;
  };

  struct Announced {
    Announced(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    /// Each with its listeners.
    std::map<Interest, std::uint32_t> interests;
    std::uint64_t version = 0;
    /// Invariant: they are all that have changed after `changes_since`, by their versions.
    std::deque<std::pair<std::uint64_t, Interest>> changes;
    std::uint64_t changes_since = 0;
    /// By their folded names.
    std::map<std::string, Watcher> watchers;
    /// The name under which the directory has listed this peer, and when it first did.
    std::string name;
    TimePoint enrolled = never;
    std::optional<Error> refusal;
    std::vector<Waiter> waiters;
    TimePoint last_change;
    Timer timer;
  };

  Announced& obtain(Bucket bucket);
  void note_change(Announced& announced, const Interest& interest);
  void on_publishers(Bucket bucket, const Result<wire::Members>& members);
  Watcher* note_watcher(Announced& announced, const std::string& name);
  wire::Interests describe(Bucket bucket, const Announced* announced, std::uint64_t since);
  void on_ask(const Caller& caller, const wire::AskInterests& question);
  void tend(Bucket bucket);
  void tell_watchers(Bucket bucket, Announced& announced);
  void on_told(Announced& announced, const std::string& name, const Result<wire::InterestsHeld>& answer);
  void answer_waiters(Announced& announced);

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  SubscriptionClient& directory_;
  std::map<Bucket, Announced> buckets_;
  std::uint64_t versions_made_ = 0;
};

}  // namespace chordd
