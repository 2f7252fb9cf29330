#pragma once

#include "core/backoff.hpp"
#include "core/signal.hpp"
#include "services/pubsub/interest_index.hpp"
#include "services/pubsub/subscription_client.hpp"

namespace chordd {

/// The publisher's side: a copy of what other peers subscribe to, in the buckets that this peer has used
/// lately. It fetches each subscriber's interests once, and is told of changes from then on.
class RemoteInterests {
 public:
  struct Entry {
    /// Folded.
    const std::string* peer = nullptr;
    const Interest* interest = nullptr;
    std::uint32_t members = 0;
    std::uint64_t id = 0;
  };

  RemoteInterests(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& directory);

  /// Begins to watch the bucket, or goes on. True once its subscribers have answered, or had their time.
  bool watch(Bucket bucket);
  /// Why the copy of a watched bucket lacks something for good.
  const std::optional<Error>& flaw(Bucket bucket) const { return buckets_.at(bucket).flaw; }
  bool has_interests(Bucket bucket) const;
  const InterestIndex<const Entry*>& index() const { return index_; }
  /// That peer may have stopped or restarted. It is asked for its interests until it answers.
  void doubt(const std::string& peer);

  /// A bucket has become known, or has changed.
  Signal<Bucket> learnt;
  /// That peer has just spoken.
  Signal<const std::string&> heard;

 private:
  struct Subscriber {
    std::uint64_t run = 0;
    /// Zero until it has answered.
    std::uint64_t version = 0;
    std::map<Interest, Entry> entries;
    std::size_t weight = 0;
    TimePoint expires;
    /// `never` unless it is to be asked.
    TimePoint ask_at = TimePoint::min();
    TimePoint last_asked = TimePoint::min();
    bool awaited = true;
    Backoff backoff;
    CancelScope request;
  };

  struct Watched {
    Watched(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    bool known = false;
    /// `never` until the directory has answered.
    TimePoint known_by = never;
    std::optional<Error> flaw;
    /// By which its subscribers know this peer.
    std::string own_name;
    std::map<std::string, Subscriber> subscribers;
    TimePoint last_used;
    Timer timer;
  };

  void on_subscribers(Bucket bucket, const Result<wire::Members>& members);
  Subscriber* note_subscriber(Watched& watched, const std::string& name);
  void on_interests(const Caller& caller, const wire::Interests& message);
  void take(Watched& watched, const std::string& peer, const wire::Interests& message);
  void drop(Subscriber& subscriber, std::map<Interest, Entry>::iterator entry);
  void drop_all(Subscriber& subscriber);
  void ask(Bucket bucket, const std::string& peer, Subscriber& subscriber);
  void tend(Bucket bucket);

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  SubscriptionClient& directory_;
  std::map<Bucket, Watched> buckets_;
  InterestIndex<const Entry*> index_;
  std::uint64_t entries_made_ = 0;
  /// An estimate of the memory that the entries take.
  std::size_t weight_ = 0;
};

}  // namespace chordd
