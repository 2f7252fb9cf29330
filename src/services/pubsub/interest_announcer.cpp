#include "services/pubsub/interest_announcer.hpp"

#include <algorithm>
#include <set>

#include "core/text.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_interests_in_bucket = 12'000;
/// A publisher that is further behind is sent all.
constexpr std::size_t changes_remembered = 256;
constexpr Backoff::Rule telling_again{500ms, 8s};
/// So that a program which subscribes and leaves all day does not enrol each time.
constexpr Duration empty_bucket_kept = 1min;

}  // namespace

InterestAnnouncer::InterestAnnouncer(Overlay& overlay, const NameLease& name_lease,
                                     SubscriptionClient& directory)
    : overlay_(overlay), env_(overlay.env), name_lease_(name_lease), directory_(directory) {
  overlay.rpc.serve(this, &InterestAnnouncer::on_ask);
}

bool InterestAnnouncer::has_room(Bucket bucket) const {
  const auto found = buckets_.find(bucket);
  return found == buckets_.end() || found->second.interests.size() < max_interests_in_bucket;
}

InterestAnnouncer::Announced& InterestAnnouncer::obtain(Bucket bucket) {
  const auto [entry, is_new] = buckets_.try_emplace(bucket, env_.clock, [this, bucket] { tend(bucket); });
  if (is_new) {
    entry->second.version = entry->second.changes_since = ++versions_made_;
    directory_.enrol(subject_of(bucket), wire::Enrol::SUBSCRIBER,
                     [this, bucket](const auto& members) { on_publishers(bucket, members); });
  }
  return entry->second;
}

void InterestAnnouncer::add(Bucket bucket, const Interest& interest) {
  Announced& announced = obtain(bucket);
  const std::uint32_t listeners = ++announced.interests[interest];
  if (listeners == 1 || !interest.group.empty()) note_change(announced, interest);
}

void InterestAnnouncer::remove(Bucket bucket, const Interest& interest) {
  Announced& announced = buckets_.at(bucket);
  const std::uint32_t listeners = --announced.interests.at(interest);
  if (listeners == 0) announced.interests.erase(interest);
  if (listeners == 0 || !interest.group.empty()) note_change(announced, interest);
}

void InterestAnnouncer::note_change(Announced& announced, const Interest& interest) {
  announced.version = ++versions_made_;
  announced.changes.emplace_back(announced.version, interest);
  if (announced.changes.size() > changes_remembered) {
    announced.changes_since = announced.changes.front().first;
    announced.changes.pop_front();
  }
  announced.last_change = env_.now();
  announced.timer.soon();
}

void InterestAnnouncer::confirm(Bucket bucket, Duration timeout, Callback<void> done) {
  const auto found = buckets_.find(bucket);
  if (found == buckets_.end()) return overlay_.deferred.call(std::move(done), Result<void>());
  found->second.waiters.push_back({found->second.version, env_.now(), env_.now() + timeout, std::move(done)});
  found->second.timer.soon();
}

void InterestAnnouncer::on_publishers(Bucket bucket, const Result<wire::Members>& members) {
  Announced& announced = buckets_.at(bucket);
  announced.timer.soon();
  if (!members && members.error().code == ErrorCode::Overloaded) announced.refusal = members.error();
  if (!members) return;
  announced.refusal.reset();
  announced.enrolled = std::min(announced.enrolled, env_.now());
  const std::string former_name = std::exchange(announced.name, name_lease_.name().text());
  if (!former_name.empty() && former_name != announced.name) announced.watchers.clear();
  for (const std::string& name : members->names()) note_watcher(announced, name);
  std::erase_if(announced.watchers, [&](const auto& each) { return each.second.expires <= env_.now(); });
}

/// Null for this peer itself, which delivers to its own listeners directly.
InterestAnnouncer::Watcher* InterestAnnouncer::note_watcher(Announced& announced, const std::string& name) {
  const std::string folded = lower_ascii(name);
  if (!announced.watchers.contains(folded) && (folded == name_lease_.name().folded() || !Name::parse(name) ||
                                               announced.watchers.size() == limits::recipients))
    return nullptr;
  Watcher& watcher = announced.watchers[folded];
  watcher.expires = env_.now() + timing::subscriber_kept;
  return &watcher;
}

wire::Interests InterestAnnouncer::describe(Bucket bucket, const Announced* announced, std::uint64_t since) {
  wire::Interests message;
  message.set_bucket(bucket);
  message.set_name(name_lease_.name().text());
  message.set_run(overlay_.self.run());
  message.set_version(announced != nullptr ? announced->version : ++versions_made_);
  if (announced == nullptr) return message;
  const auto add = [&](const Interest& interest, std::uint32_t listeners) {
    encode_interest(interest, interest.group.empty() ? std::min(listeners, 1U) : listeners,
                    *message.add_interests());
  };
  if (since < announced->changes_since) {
    for (const auto& [interest, listeners] : announced->interests) add(interest, listeners);
    return message;
  }
  message.set_since(since);
  std::set<Interest> changed;
  for (const auto& [version, interest] : announced->changes) {
    if (version <= since || !changed.insert(interest).second) continue;
    const auto found = announced->interests.find(interest);
    add(interest, found == announced->interests.end() ? 0 : found->second);
  }
  return message;
}

void InterestAnnouncer::on_ask(const Caller& caller, const wire::AskInterests& question) {
  const auto found = buckets_.find(question.bucket());
  Announced* announced = found == buckets_.end() ? nullptr : &found->second;
  // If this answer is lost or overtaken, the publisher says so when it is told of the next change.
  if (Watcher* watcher = announced != nullptr ? note_watcher(*announced, question.name()) : nullptr) {
    watcher->request.cancel();
    watcher->being_told = watcher->silent = false;
    watcher->retry_at = TimePoint::min();
    watcher->holds = announced->version;
    announced->timer.soon();
  }
  overlay_.rpc.reply(caller, describe(question.bucket(), announced, 0));
}

void InterestAnnouncer::tend(Bucket bucket) {
  Announced& announced = buckets_.at(bucket);
  if (announced.interests.empty() && announced.waiters.empty()) {
    if (env_.now() >= announced.last_change + empty_bucket_kept) {
      directory_.withdraw(subject_of(bucket), wire::Enrol::SUBSCRIBER);
      buckets_.erase(bucket);
      return;
    }
    announced.timer.by(announced.last_change + empty_bucket_kept);
  }
  tell_watchers(bucket, announced);
  answer_waiters(announced);
}

void InterestAnnouncer::tell_watchers(Bucket bucket, Announced& announced) {
  // By the version that they hold, since most hold the same.
  std::map<std::uint64_t, std::shared_ptr<const wire::Interests>> messages;
  bool all_know = true;
  for (auto& [name, watcher] : announced.watchers) {
    if (watcher.holds == announced.version) continue;
    all_know = false;
    if (watcher.being_told) continue;
    if (env_.now() < watcher.retry_at) {
      announced.timer.by(watcher.retry_at);
      continue;
    }
    auto& message = messages[watcher.holds];
    if (!message)
      message = std::make_shared<const wire::Interests>(describe(bucket, &announced, watcher.holds));
    watcher.being_told = true;
    directory_.ask<wire::InterestsHeld>(
        name, message, watcher.request,
        [this, &announced, folded = name](const auto& answer) { on_told(announced, folded, answer); });
  }
  if (!all_know) return;
  announced.changes.clear();
  announced.changes_since = announced.version;
}

void InterestAnnouncer::on_told(Announced& announced, const std::string& name,
                                const Result<wire::InterestsHeld>& answer) {
  announced.timer.soon();
  if (answer && !answer->watching()) {
    announced.watchers.erase(name);
    return;
  }
  Watcher& watcher = announced.watchers.at(name);
  watcher.being_told = false;
  const std::uint64_t held = !answer                                  ? watcher.holds
                             : answer->version() <= announced.version ? answer->version()
                                                                      : 0;
  watcher.silent = std::exchange(watcher.holds, held) == held;
  if (watcher.silent) {
    watcher.retry_at = env_.now() + watcher.backoff.grow(telling_again);
  } else {
    watcher.backoff.reset();
  }
}

void InterestAnnouncer::answer_waiters(Announced& announced) {
  const TimePoint now = env_.now();
  std::uint64_t known_to_all = announced.version;
  for (const auto& [name, watcher] : announced.watchers) {
    if (!watcher.silent) known_to_all = std::min(known_to_all, watcher.holds);
  }
  std::erase_if(announced.waiters, [&](const Waiter& waiter) {
    const bool enrolled = announced.enrolled != never;
    const TimePoint awaited_until =
        enrolled ? std::max(waiter.begun, announced.enrolled) + 1s + 4 * overlay_.rpc.rto() : never;
    Result<void> outcome;
    if (announced.refusal) {
      outcome = *announced.refusal;
    } else if (now >= awaited_until) {
      for (auto& [name, watcher] : announced.watchers)
        watcher.silent = watcher.silent || watcher.holds < waiter.version;
    } else if (!enrolled || known_to_all < waiter.version) {
      if (now < waiter.deadline) {
        announced.timer.by(std::min(waiter.deadline, awaited_until));
        return false;
      }
      outcome = overlay_.self.location() ? Error{ErrorCode::TimedOut, "timed out looking the topic up"}
                                         : not_connected();
    }
    overlay_.deferred.call(waiter.done, outcome);
    return true;
  });
}

}  // namespace chordd
