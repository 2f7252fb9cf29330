#include "services/pubsub/subscriptions.hpp"

#include "core/gather.hpp"
#include "services/pubsub/topic_rights.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_subscriptions = 262'144;
/// A request says itself where its reply is to go, and most inboxes that serve one request are gone by then.
constexpr Duration inbox_announced_after = 1s;
constexpr Duration watch_renewed_every = 1min;

std::string first_release_subject(const Interest& interest) {
  return FirstReleaseTopics::subject_for(interest.channel, interest.subject);
}

}  // namespace

Subscriptions::Subscriptions(Overlay& overlay, InterestAnnouncer& announcer, RemoteInterests& remote,
                             FirstReleaseWatch& first_release, FirstReleaseTopics& first_release_topics)
    : overlay_(overlay),
      announcer_(announcer),
      remote_(remote),
      first_release_(first_release),
      first_release_topics_(first_release_topics),
      timer_(overlay.env.clock, [this] { review(); }) {
  first_release.changed.connect([this] {
    for (const auto& [id, subscription] : subscriptions_) follow_first_release(*subscription);
  });
  remote.learnt.connect([this](Bucket bucket) {
    if (bucket == first_release_bucket && !confirming_.empty()) timer_.soon();
  });
}

Result<Subscriptions::Id> Subscriptions::add(Interest interest, Program program, Listener listener,
                                             Changes& changes) {
  interest.pattern = interest.pattern && has_wildcard(interest.subject);
  const auto allowed = check_topic_right(overlay_.roster, overlay_.self.id(), Access::Read, interest.channel,
                                         interest.subject, interest.pattern);
  if (!allowed) return allowed.error();
  if (subscriptions_.size() == max_subscriptions || !announcer_.has_room(bucket_of(interest))) {
    ++overlay_.env.counters.entries_refused;
    return Error{ErrorCode::Overloaded,
                 "this peer has too many subscriptions, or too many patterns that begin alike"};
  }
  const Id id = ++numbers_made_;
  const auto subscription =
      std::make_shared<Subscription>(Subscription{std::move(interest), program, std::move(listener)});
  subscriptions_[id] = subscription;
  index_.insert(subscription->interest, id, subscription);
  changes.added.insert(id);
  if (is_inbox(subscription->interest.subject) && subscription->interest.group.empty()) {
    young_inboxes_[id] = overlay_.env.now() + inbox_announced_after;
    timer_.within(inbox_announced_after);
  } else {
    announce(*subscription);
  }
  return id;
}

void Subscriptions::announce(Subscription& subscription) {
  subscription.announced = true;
  announcer_.add(bucket_of(subscription.interest), subscription.interest);
  remote_.watch(first_release_bucket);
  timer_.within(watch_renewed_every);
  follow_first_release(subscription);
}

void Subscriptions::remove(Id id, Changes& changes) {
  const auto node = subscriptions_.extract(id);
  Subscription& subscription = *node.mapped();
  subscription.ended = true;
  index_.erase(subscription.interest, id);
  young_inboxes_.erase(id);
  changes.added.erase(id);
  follow_first_release(subscription);
  if (!subscription.announced) return;
  announcer_.remove(bucket_of(subscription.interest), subscription.interest);
  changes.buckets.insert(bucket_of(subscription.interest));
}

bool Subscriptions::needs_first_release(const Subscription& subscription) const {
  const Interest& interest = subscription.interest;
  return first_release_.present() && subscription.announced && !subscription.ended && !interest.pattern &&
         interest.group.empty() && FirstReleaseTopics::can_carry(interest.subject);
}

void Subscriptions::follow_first_release(Subscription& subscription) {
  const bool needed = needs_first_release(subscription);
  if (std::exchange(subscription.in_first_release, needed) == needed) return;
  if (!needed) return first_release_topics_.unsubscribe(first_release_subject(subscription.interest));
  first_release_topics_.subscribe(first_release_subject(subscription.interest));
}

void Subscriptions::confirm(Changes changes, Duration timeout, Callback<void> done) {
  for (const Id id : changes.added) {
    Subscription& subscription = *subscriptions_.at(id);
    if (young_inboxes_.erase(id) > 0) announce(subscription);
    changes.buckets.insert(bucket_of(subscription.interest));
  }
  const auto on_outcome = gather_outcomes(changes.buckets.size() + 1, std::move(done));
  for (const Bucket bucket : changes.buckets) announcer_.confirm(bucket, timeout, on_outcome);
  if (changes.added.empty()) return overlay_.deferred.call(on_outcome, Result<void>());
  confirming_.push_back({std::move(changes), overlay_.env.now() + timeout, on_outcome});
  timer_.soon();
}

void Subscriptions::confirm_first_release(const Confirming& confirming) {
  std::set<std::string> subjects;
  for (const Id id : confirming.changes.added) {
    const auto found = subscriptions_.find(id);
    if (found != subscriptions_.end() && found->second->in_first_release)
      subjects.insert(first_release_subject(found->second->interest));
  }
  if (subjects.empty()) return overlay_.deferred.call(confirming.done, Result<void>());
  const auto on_outcome = gather_outcomes(subjects.size(), confirming.done);
  for (const std::string& subject : subjects)
    first_release_topics_.confirm(subject, confirming.deadline - overlay_.env.now(), on_outcome);
}

void Subscriptions::review() {
  const TimePoint now = overlay_.env.now();
  for (; !young_inboxes_.empty() && young_inboxes_.begin()->second <= now;
       young_inboxes_.erase(young_inboxes_.begin()))
    announce(*subscriptions_.at(young_inboxes_.begin()->first));
  if (!young_inboxes_.empty()) timer_.by(young_inboxes_.begin()->second);
  if (subscriptions_.size() == young_inboxes_.size() && confirming_.empty()) return;
  const bool known = remote_.watch(first_release_bucket);
  timer_.within(watch_renewed_every);
  confirming_.remove_if([&](const Confirming& each) {
    // Without that answer, the subscription still holds for every peer of this release.
    if (known || now >= each.deadline) {
      confirm_first_release(each);
      return true;
    }
    timer_.by(each.deadline);
    return false;
  });
}

void Subscriptions::match(std::string_view channel, std::string_view topic, Matches& matches) const {
  index_.match(channel, topic, [&](const std::shared_ptr<Subscription>& each) { matches.push_back(each); });
}

}  // namespace chordd
