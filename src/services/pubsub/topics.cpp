#include "services/pubsub/topics.hpp"

#include <algorithm>

#include "core/destination.hpp"
#include "core/gather.hpp"
#include "core/text.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_publications = 65'536;
/// Beyond these, a laggard misses messages.
constexpr std::size_t max_unsettled_bytes = 12 * limits::mib;
constexpr std::size_t max_lagging_bytes = 32 * limits::mib;
constexpr Duration topic_idle_after = 1min;

}  // namespace

struct Topics::PendingSend {
  PendingSend(Topics& topics, std::shared_ptr<Publication> of, std::size_t size, Outbox::Done then)
      : publication(std::move(of)),
        bytes(size),
        sent(topics.env_.now()),
        done(std::move(then)),
        laggard_timer(topics.env_.clock, [this, &topics] { finish(topics); }) {}

  void finish(Topics& topics) {
    if (!done) return;
    laggard_timer.cancel();
    for (const std::string& name : awaited) {
      const auto found = publication->subscribers.find(name);
      if (found != publication->subscribers.end()) found->second.lagging = true;
    }
    topics.lagging_bytes_ += bytes;
    std::exchange(done, nullptr)({reached});
  }

  std::shared_ptr<Publication> publication;
  std::size_t bytes;
  TimePoint sent;
  std::set<std::string> awaited;
  std::size_t reached = 0;
  Outbox::Done done;
  Timer laggard_timer;
};

Topics::Topics(Overlay& overlay, const NameLease& name_lease, SubscriptionClient& subscription_client,
               Outbox& outbox)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      subscription_client_(subscription_client),
      outbox_(outbox),
      review_timer_(env_.clock, [this] { review(); }) {
  overlay.rpc.serve(this, &Topics::on_subscribed);
}

void Topics::subscribe(const std::string& subject, Duration timeout, Callback<void> done) {
  Subscription& subscription = subscriptions_[subject];
  if (subscription.listeners++ == 0) {
    subscription_client_.enrol(subject, wire::Enrol::SUBSCRIBER,
                               [this, subject](const auto& members) { on_publishers(subject, members); });
  }
  if (subscription.announced) return overlay_.deferred.call(std::move(done), Result<void>());
  subscription.waiters.emplace_back(env_.now() + timeout, std::move(done));
  review_timer_.within(timeout);
}

void Topics::unsubscribe(const std::string& subject) {
  const auto found = subscriptions_.find(subject);
  if (found == subscriptions_.end() || --found->second.listeners > 0) return;
  subscription_client_.withdraw(subject, wire::Enrol::SUBSCRIBER);
  const auto ended = subscriptions_.extract(found);
  for (const auto& [deadline, done] : ended.mapped().waiters)
    done(Error{ErrorCode::Failed, "the subscription was ended"});
}

void Topics::on_publishers(const std::string& subject, const Result<wire::Members>& members) {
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

void Topics::conclude(const std::string& subject, const Result<void>& result) {
  const auto found = subscriptions_.find(subject);
  if (found == subscriptions_.end()) return;
  found->second.announced = static_cast<bool>(result);
  for (const auto& [deadline, done] : std::exchange(found->second.waiters, {})) done(result);
}

void Topics::on_subscribed(const Caller& caller, const wire::Subscribed& question) {
  const auto found = publications_.find(question.subject());
  if (found != publications_.end()) add_subscriber(*found->second, question.name(), true);
  overlay_.rpc.reply(caller, wire::Reply());
}

void Topics::add_subscriber(Publication& publication, const std::string& name, bool fresh) {
  const std::string folded = lower_ascii(name);
  const bool known = publication.subscribers.contains(folded);
  if (!known && (!Name::parse(name) || publication.subscribers.size() == limits::recipients)) return;
  Subscriber& subscriber = publication.subscribers[folded];
  subscriber.expires = env_.now() + timing::subscriber_kept;
  if (known && !fresh) return;
  subscriber.since = env_.now();
  subscriber.lagging = subscriber.absent = false;
}

void Topics::on_subscribers(const std::string& subject, const Result<wire::Members>& members) {
  const std::shared_ptr<Publication> publication = publications_.at(subject);
  if (!members && members.error().code != ErrorCode::Overloaded) return;
  if (members) {
    publication->known = true;
    for (const std::string& name : members->names()) add_subscriber(*publication, name, false);
    std::erase_if(publication->subscribers,
                  [&](const auto& each) { return each.second.expires <= env_.now(); });
  }
  for (Waiting& each : std::exchange(publication->waiting, {})) {
    if (members) {
      send(publication, std::move(each.request), std::move(each.done));
    } else {
      each.done({0, {{{}, members.error()}}});
    }
  }
}

void Topics::publish(SendRequest request, Outbox::Done done) {
  request.topic = request.to.names.front();
  const std::string subject = source_key(request.channel, request.topic);
  if (!publications_.contains(subject)) {
    if (publications_.size() == max_publications) {
      ++env_.counters.entries_refused;
      return overlay_.deferred.call(
          std::move(done),
          chord::Receipt{0, {{{}, {ErrorCode::Overloaded, "this peer is publishing to too many topics"}}}});
    }
    publications_[subject] = std::make_shared<Publication>();
    subscription_client_.enrol(subject, wire::Enrol::PUBLISHER,
                               [this, subject](const auto& members) { on_subscribers(subject, members); });
    review_timer_.within(topic_idle_after);
  }
  const std::shared_ptr<Publication> publication = publications_.at(subject);
  publication->last_used = env_.now();
  if (publication->known) return send(publication, std::move(request), std::move(done));
  request.bundle = request.bundle.owned();
  const TimePoint deadline = env_.now() + request.timeout;
  publication->waiting.push_back({std::move(request), std::move(done), deadline});
  review_timer_.by(deadline);
}

void Topics::send(const std::shared_ptr<Publication>& publication, SendRequest request, Outbox::Done done) {
  const auto pending = std::make_shared<PendingSend>(
      *this, publication, request.bundle.size() + limits::bundle_overhead, std::move(done));
  bool anybody_present = false;
  request.to.names.clear();
  for (auto& [name, subscriber] : publication->subscribers) {
    const bool too_far =
        subscriber.unsettled_bytes > max_unsettled_bytes || lagging_bytes_ > max_lagging_bytes;
    if (subscriber.lagging && subscriber.unsettled_bytes > 0 && too_far) {
      ++env_.counters.bundles_dropped;
      continue;
    }
    subscriber.unsettled_bytes += pending->bytes;
    request.to.names.push_back(name);
    if (!subscriber.lagging) pending->awaited.insert(name);
    anybody_present = anybody_present || !subscriber.absent;
  }
  if (request.to.names.empty()) return overlay_.deferred.call(std::move(pending->done), chord::Receipt());
  if (!anybody_present) pending->laggard_timer.soon();
  request.settled = [this, pending](const std::string& name, const Result<void>& fate) {
    on_settled(*pending, name, fate);
  };
  const std::vector<std::string> names = request.to.names;
  outbox_.send(std::move(request), [this, pending, names](const chord::Receipt& receipt) {
    // A failure without a recipient means that it never left.
    if (!receipt && receipt.failures.back().recipient.empty()) {
      for (const std::string& name : names) release(*pending, name);
      if (pending->done) return std::exchange(pending->done, nullptr)(receipt);
    }
    pending->finish(*this);
    lagging_bytes_ -= pending->bytes;
  });
}

Topics::Subscriber* Topics::release(PendingSend& pending, const std::string& name) {
  pending.awaited.erase(name);
  const auto found = pending.publication->subscribers.find(name);
  if (found == pending.publication->subscribers.end()) return nullptr;
  found->second.unsettled_bytes -= std::min(found->second.unsettled_bytes, pending.bytes);
  return &found->second;
}

void Topics::on_settled(PendingSend& pending, const std::string& name, const Result<void>& fate) {
  const ErrorCode code = fate ? ErrorCode::Failed : fate.error().code;
  if (Subscriber* subscriber = release(pending, name)) {
    subscriber->absent =
        code == ErrorCode::Unreachable || code == ErrorCode::UnknownName || code == ErrorCode::TimedOut;
    subscriber->lagging = subscriber->absent || (subscriber->lagging && subscriber->unsettled_bytes > 0);
    if (code == ErrorCode::NoListener && subscriber->since < pending.sent)
      pending.publication->subscribers.erase(name);
  }
  if (fate && pending.reached++ == 0 && pending.done) pending.laggard_timer.within(overlay_.rpc.rto());
  if (pending.reached > 0 && pending.awaited.empty()) pending.finish(*this);
}

void Topics::review() {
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
  std::erase_if(publications_, [&](const auto& entry) {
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
