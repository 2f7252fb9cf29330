#include "services/pubsub/first_release_topics.hpp"

#include <algorithm>

#include "core/destination.hpp"
#include "core/gather.hpp"
#include "core/text.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_audiences = 65'536;
constexpr Duration topic_idle_after = 1min;

}  // namespace

FirstReleaseTopics::FirstReleaseTopics(Overlay& overlay, const NameLease& name_lease,
                                       SubscriptionClient& subscription_client, Fanout& fanout)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      subscription_client_(subscription_client),
      fanout_(fanout),
      review_timer_(env_.clock, [this] { review(); }) {
  overlay.rpc.serve(this, &FirstReleaseTopics::on_subscribed);
}

void FirstReleaseTopics::subscribe(const std::string& subject) {
  Subscription& subscription = subscriptions_[subject];
  if (subscription.listeners++ == 0) {
    subscription_client_.enrol(subject, wire::Enrol::SUBSCRIBER,
                               [this, subject](const auto& members) { on_publishers(subject, members); });
  }
}

void FirstReleaseTopics::confirm(const std::string& subject, Duration timeout, Callback<void> done) {
  Subscription& subscription = subscriptions_.at(subject);
  if (subscription.announced) return overlay_.deferred.call(std::move(done), Result<void>());
  subscription.waiters.emplace_back(env_.now() + timeout, std::move(done));
  review_timer_.within(timeout);
}

void FirstReleaseTopics::unsubscribe(const std::string& subject) {
  const auto found = subscriptions_.find(subject);
  if (found == subscriptions_.end() || --found->second.listeners > 0) return;
  subscription_client_.withdraw(subject, wire::Enrol::SUBSCRIBER);
  const auto ended = subscriptions_.extract(found);
  for (const auto& [deadline, done] : ended.mapped().waiters) overlay_.deferred.call(done, Result<void>());
}

void FirstReleaseTopics::on_publishers(const std::string& subject, const Result<wire::Members>& members) {
  Subscription& subscription = subscriptions_.at(subject);
  if (!members && members.error().code == ErrorCode::Overloaded) return conclude(subject, members.error());
  if (!members || (subscription.announcing && subscription.name == name_lease_.name().text())) return;
  subscription.announcing = true;
  subscription.name = name_lease_.name().text();
  wire::Subscribed question;
  question.set_subject(subject);
  question.set_name(subscription.name);
  // A publisher that does not answer soon has gone, or will find the name at its next renewal.
  subscription.announced_by = env_.now() + 1s + 4 * overlay_.rpc.rto();
  review_timer_.by(subscription.announced_by);
  const int publishers = std::min(members->names_size(), static_cast<int>(limits::recipients));
  if (publishers == 0) return conclude(subject, {});
  const auto on_told =
      after_all(static_cast<std::size_t>(publishers), [this, subject, due = subscription.announced_by] {
        const auto found = subscriptions_.find(subject);
        if (found != subscriptions_.end() && found->second.announced_by == due) conclude(subject, {});
      });
  for (int i = 0; i < publishers; ++i) subscription_client_.tell(members->names(i), question, on_told);
}

void FirstReleaseTopics::conclude(const std::string& subject, const Result<void>& result) {
  const auto found = subscriptions_.find(subject);
  if (found == subscriptions_.end()) return;
  found->second.announced = static_cast<bool>(result);
  for (const auto& [deadline, done] : std::exchange(found->second.waiters, {})) done(result);
}

void FirstReleaseTopics::on_subscribed(const Caller& caller, const wire::Subscribed& question) {
  const auto found = audiences_.find(question.subject());
  if (found != audiences_.end()) add_subscriber(*found->second, question.name(), true);
  overlay_.rpc.reply(caller, wire::Reply());
}

void FirstReleaseTopics::add_subscriber(Audience& audience, const std::string& name, bool fresh) {
  const std::string folded = lower_ascii(name);
  const bool known = audience.subscribers.contains(folded);
  if (!known && (!Name::parse(name) || audience.subscribers.size() == limits::recipients)) return;
  Subscriber& subscriber = audience.subscribers[folded];
  subscriber.expires = env_.now() + timing::subscriber_kept;
  if (known && !fresh) return;
  subscriber.since = env_.now();
  fanout_.note_present(folded);
}

void FirstReleaseTopics::on_subscribers(const std::string& subject, const Result<wire::Members>& members) {
  const std::shared_ptr<Audience> audience = audiences_.at(subject);
  if (!members && members.error().code != ErrorCode::Overloaded) return;
  if (members) {
    audience->known = true;
    for (const std::string& name : members->names()) add_subscriber(*audience, name, false);
    std::erase_if(audience->subscribers, [&](const auto& each) { return each.second.expires <= env_.now(); });
  }
  for (Waiting& each : std::exchange(audience->waiting, {})) {
    if (members) {
      send(audience, std::move(each.request), std::move(each.done));
    } else {
      each.done({0, {{{}, members.error()}}});
    }
  }
}

void FirstReleaseTopics::publish(SendRequest request, Outbox::Done done) {
  request.topic = request.to.names.front();
  const std::string subject = subject_for(request.channel, request.topic);
  if (!audiences_.contains(subject)) {
    if (audiences_.size() == max_audiences) {
      ++env_.counters.entries_refused;
      return overlay_.deferred.call(
          std::move(done),
          chord::Receipt{0, {{{}, {ErrorCode::Overloaded, "this peer is publishing to too many topics"}}}});
    }
    audiences_[subject] = std::make_shared<Audience>();
    subscription_client_.enrol(subject, wire::Enrol::PUBLISHER,
                               [this, subject](const auto& members) { on_subscribers(subject, members); });
    review_timer_.within(topic_idle_after);
  }
  const std::shared_ptr<Audience> audience = audiences_.at(subject);
  audience->last_used = env_.now();
  if (audience->known) return send(audience, std::move(request), std::move(done));
  request.bundle = request.bundle.owned();
  const TimePoint deadline = env_.now() + request.timeout;
  audience->waiting.push_back({std::move(request), std::move(done), deadline});
  review_timer_.by(deadline);
}

void FirstReleaseTopics::send(const std::shared_ptr<Audience>& audience, SendRequest request,
                              Outbox::Done done) {
  request.to.names.clear();
  for (const auto& [name, subscriber] : audience->subscribers) request.to.names.push_back(name);
  // A later release answers so too, since it is sent the publication in its own form.
  request.settled = [audience, sent = env_.now()](const std::string& name, const Result<void>& fate) {
    const auto found = audience->subscribers.find(name);
    if (!fate && fate.error().code == ErrorCode::NoListener && found != audience->subscribers.end() &&
        found->second.since < sent)
      audience->subscribers.erase(found);
  };
  const std::string topic = request.topic;
  fanout_.send(std::move(request), {topic},
               [done = std::move(done)](const Fanout::Outcome& outcome) { done(outcome.receipt); });
}

void FirstReleaseTopics::review() {
  const TimePoint now = env_.now();
  const Error late = overlay_.self.location() ? Error{ErrorCode::TimedOut, "timed out looking the topic up"}
                                              : not_connected();
  // Apart from the tables, which the callbacks may change.
  std::vector<std::function<void()>> due;
  for (auto& [subject, subscription] : subscriptions_) {
    if (subscription.announcing && !subscription.announced) {
      if (subscription.announced_by <= now) {
        due.emplace_back([this, each = subject] { conclude(each, {}); });
      } else {
        review_timer_.by(subscription.announced_by);
      }
    }
    std::erase_if(subscription.waiters, [&](const auto& waiter) {
      if (waiter.first <= now) {
        due.emplace_back([done = waiter.second, late] { done(late); });
      } else {
        review_timer_.by(waiter.first);
      }
      return waiter.first <= now;
    });
  }
  std::erase_if(audiences_, [&](const auto& entry) {
    std::erase_if(entry.second->waiting, [&](const Waiting& each) {
      if (each.deadline <= now) {
        due.emplace_back([done = each.done, late] { done({0, {{{}, late}}}); });
      } else {
        review_timer_.by(each.deadline);
      }
      return each.deadline <= now;
    });
    const bool idle = entry.second->waiting.empty() && now - entry.second->last_used >= topic_idle_after;
    if (idle) {
      subscription_client_.withdraw(entry.first, wire::Enrol::PUBLISHER);
    } else {
      review_timer_.within(topic_idle_after);
    }
    return idle;
  });
  for (const auto& callback : due) callback();
}

}  // namespace chordd
