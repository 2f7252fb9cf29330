#include "services/pubsub/remote_interests.hpp"

#include <algorithm>

#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_remote_weight = 256 * limits::mib;
/// For one limited member in one bucket, so that it cannot take the room of all.
constexpr std::size_t max_limited_weight = 256 * limits::kib;
constexpr Duration unused_bucket_kept = 5min;
constexpr Backoff::Rule asking_again{500ms, 8s};
constexpr Duration between_doubts = 5s;

std::size_t weight_of(const Interest& interest) {
  constexpr std::size_t per_node = 256;
  const auto nodes =
      interest.pattern ? 2 + static_cast<std::size_t>(std::ranges::count(interest.subject, '.')) : 2;
  return per_node * nodes + 2 * interest.subject.size() + interest.group.size();
}

}  // namespace

RemoteInterests::RemoteInterests(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& directory)
    : overlay_(overlay), env_(overlay.env), name_lease_(name_lease), directory_(directory) {
  overlay.rpc.serve(this, &RemoteInterests::on_interests);
}

bool RemoteInterests::watch(Bucket bucket) {
  auto found = buckets_.find(bucket);
  if (found == buckets_.end()) {
    found = buckets_.try_emplace(bucket, env_.clock, [this, bucket] { tend(bucket); }).first;
    found->second.timer.after(unused_bucket_kept);
    directory_.enrol(subject_of(bucket), wire::Enrol::PUBLISHER,
                     [this, bucket](const auto& members) { on_subscribers(bucket, members); });
  }
  found->second.last_used = env_.now();
  return found->second.known;
}

bool RemoteInterests::has_interests(Bucket bucket) const {
  const auto found = buckets_.find(bucket);
  return found != buckets_.end() && std::ranges::any_of(found->second.subscribers, [](const auto& each) {
           return !each.second.entries.empty();
         });
}

void RemoteInterests::doubt(const std::string& peer) {
  for (auto& [bucket, watched] : buckets_) {
    const auto found = watched.subscribers.find(peer);
    if (found == watched.subscribers.end() || found->second.entries.empty()) continue;
    found->second.ask_at = std::min(found->second.ask_at, found->second.last_asked + between_doubts);
    watched.timer.soon();
  }
}

void RemoteInterests::on_subscribers(Bucket bucket, const Result<wire::Members>& members) {
  Watched& watched = buckets_.at(bucket);
  if (!members && members.error().code != ErrorCode::Overloaded) return;
  watched.known_by = std::min(watched.known_by, env_.now() + 1s + 4 * overlay_.rpc.rto());
  watched.timer.soon();
  if (!members) {
    watched.flaw = members.error();
    return;
  }
  if (weight_ < max_remote_weight / 2) watched.flaw.reset();
  const std::string former_name = std::exchange(watched.own_name, name_lease_.name().text());
  if (!former_name.empty() && former_name != watched.own_name) {
    for (auto& [name, subscriber] : watched.subscribers) subscriber.ask_at = TimePoint::min();
  }
  for (const std::string& name : members->names()) note_subscriber(watched, name);
  for (auto each = watched.subscribers.begin(); each != watched.subscribers.end();) {
    if (each->second.expires > env_.now()) {
      ++each;
      continue;
    }
    drop_all(each->second);
    each = watched.subscribers.erase(each);
  }
  if (watched.known) learnt(bucket);
}

/// Null for this peer itself.
RemoteInterests::Subscriber* RemoteInterests::note_subscriber(Watched& watched, const std::string& name) {
  const std::string folded = lower_ascii(name);
  if (!watched.subscribers.contains(folded) && (folded == name_lease_.name().folded() || !Name::parse(name) ||
                                                watched.subscribers.size() == limits::recipients))
    return nullptr;
  Subscriber& subscriber = watched.subscribers[folded];
  subscriber.expires = env_.now() + timing::subscriber_kept;
  return &subscriber;
}

void RemoteInterests::on_interests(const Caller& caller, const wire::Interests& message) {
  wire::InterestsHeld answer;
  const auto found = buckets_.find(message.bucket());
  if (const Subscriber* subscriber =
          found != buckets_.end() ? note_subscriber(found->second, message.name()) : nullptr) {
    take(found->second, lower_ascii(message.name()), message);
    answer.set_watching(true);
    if (subscriber->run == message.run()) answer.set_version(subscriber->version);
  }
  overlay_.rpc.reply(caller, answer);
}

void RemoteInterests::take(Watched& watched, const std::string& peer, const wire::Interests& message) {
  auto& [name, subscriber] = *watched.subscribers.find(peer);
  heard(name);
  const std::uint64_t held = subscriber.run == message.run() ? subscriber.version : 0;
  if (held >= message.version() || held < message.since()) return;
  if (message.since() == 0) drop_all(subscriber);
  subscriber.run = message.run();
  subscriber.version = message.version();
  subscriber.ask_at = never;
  subscriber.awaited = false;
  // Its inboxes are left out too, since it could name anybody's. Replies find it by its name.
  const PeerId limited = overlay_.roster.limited_member_named(name);
  for (const wire::Interest& each : message.interests()) {
    const std::optional<Interest> interest = decode_interest(each);
    if (!interest) {
      ++env_.counters.frames_malformed;
      continue;
    }
    if (const auto old = subscriber.entries.find(*interest); old != subscriber.entries.end())
      drop(subscriber, old);
    if (each.members() == 0) continue;
    if (limited != PeerId::None &&
        (message.bucket() == first_release_bucket ||
         !overlay_.roster.check_right(
             limited, right_to_topic(Access::Read, interest->channel, interest->subject, interest->pattern))))
      continue;
    if (limited != PeerId::None && subscriber.weight > max_limited_weight) {
      ++env_.counters.entries_refused;
      continue;
    }
    if (weight_ > max_remote_weight) {
      ++env_.counters.entries_refused;
      watched.flaw = {ErrorCode::Overloaded,
                      "this peer has no room for all subscriptions, so some have missed it"};
      subscriber.ask_at = env_.now() + timing::subscription_renewal;
      subscriber.version = 0;
      break;
    }
    auto& [kept, entry] = *subscriber.entries.try_emplace(*interest).first;
    entry = {&name, &kept, std::min<std::uint32_t>(each.members(), limits::sources), ++entries_made_};
    if (message.bucket() != first_release_bucket) index_.insert(kept, entry.id, &entry);
    weight_ += weight_of(kept);
    subscriber.weight += weight_of(kept);
  }
  if (!watched.known || subscriber.ask_at != never) watched.timer.soon();
  if (watched.known) learnt(message.bucket());
}

void RemoteInterests::drop(Subscriber& subscriber, std::map<Interest, Entry>::iterator entry) {
  index_.erase(entry->first, entry->second.id);
  weight_ -= weight_of(entry->first);
  subscriber.weight -= weight_of(entry->first);
  subscriber.entries.erase(entry);
}

void RemoteInterests::drop_all(Subscriber& subscriber) {
  while (!subscriber.entries.empty()) drop(subscriber, subscriber.entries.begin());
}

void RemoteInterests::ask(Bucket bucket, const std::string& peer, Subscriber& subscriber) {
  subscriber.ask_at = never;
  subscriber.last_asked = env_.now();
  subscriber.request.cancel();
  const auto question = std::make_shared<wire::AskInterests>();
  question->set_bucket(bucket);
  question->set_name(name_lease_.name().text());
  const auto on_answer = [this, bucket, peer, &subscriber](const Result<wire::Interests>& answer) {
    Watched& watched = buckets_.at(bucket);
    subscriber.awaited = false;
    if (!watched.known || !answer) watched.timer.soon();
    if (answer && answer->bucket() == bucket) return take(watched, peer, *answer);
    subscriber.ask_at = env_.now() + subscriber.backoff.grow(asking_again);
  };
  directory_.ask<wire::Interests, wire::AskInterests>(peer, question, subscriber.request, on_answer);
}

void RemoteInterests::tend(Bucket bucket) {
  Watched& watched = buckets_.at(bucket);
  const TimePoint now = env_.now();
  if (now >= watched.last_used + unused_bucket_kept) {
    directory_.withdraw(subject_of(bucket), wire::Enrol::PUBLISHER);
    for (auto& [name, subscriber] : watched.subscribers) drop_all(subscriber);
    buckets_.erase(bucket);
    return;
  }
  watched.timer.at(watched.last_used + unused_bucket_kept);
  bool awaits_any = false;
  for (auto& [name, subscriber] : watched.subscribers) {
    if (subscriber.ask_at <= now) ask(bucket, name, subscriber);
    if (subscriber.ask_at != never) watched.timer.by(subscriber.ask_at);
    awaits_any = awaits_any || subscriber.awaited;
  }
  if (watched.known || watched.known_by == never) return;
  if (awaits_any && now < watched.known_by) return watched.timer.by(watched.known_by);
  watched.known = true;
  learnt(bucket);
}

}  // namespace chordd
