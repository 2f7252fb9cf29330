#include "sim/topic_judge.hpp"

#include <algorithm>

#include "core/timing.hpp"
#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd::sim {
namespace {

constexpr const char* topic_channel = "topics";
constexpr std::size_t applications = 100;
constexpr int publications_in_a_row = 3;

/// Written apart from the peers' own index, which it is to judge.
bool covers(const Interest& interest, std::string_view topic) {
  if (!interest.pattern) return interest.subject == topic;
  const auto wanted = split(interest.subject, ".");
  const auto tokens = split(topic, ".");
  for (std::size_t i = 0; i < wanted.size(); ++i) {
    if (i == tokens.size()) return false;
    if (wanted[i] == ">") return true;
    if (wanted[i] != "*" && wanted[i] != tokens[i]) return false;
  }
  return wanted.size() == tokens.size();
}

}  // namespace

TopicJudge::TopicJudge(World& world, Judge& judge, std::uint64_t seed, bool mixed, std::size_t patterns)
    : world_(world), judge_(judge), random_(seed), mixed_(mixed), patterns_(patterns) {
  world.started.connect([this](Machine& machine) { subscribe(machine); });
  world.stopping.connect([this](Machine& machine) { in_force_.erase(&machine); });
}

std::vector<Interest> TopicJudge::interests_of(const Machine& machine) const {
  std::vector<Interest> interests;
  if (mixed_ && machine.number % 2 == 0) interests.push_back({topic_channel, "news.today"});
  if (mixed_ && machine.number % 3 == 0) interests.push_back({topic_channel, "news.*", true});
  if (mixed_ && machine.number % 5 == 0) interests.push_back({topic_channel, "*.today.>", true});
  if (mixed_ && machine.number % 4 == 1) interests.push_back({topic_channel, "news.>", true, "readers"});
  for (std::size_t i = 0; i < patterns_; ++i)
    interests.push_back(
        {topic_channel, fmt::format("app{}.*.kind{}", (machine.number + 7 * i) % applications, i), true});
  return interests;
}

void TopicJudge::subscribe(Machine& machine) {
  const std::vector<Interest>& interests = interests_[&machine] = interests_of(machine);
  if (interests.empty()) return;
  Subscriptions& subscriptions = machine.peer().pubsub.subscriptions;
  const Subscriptions::Program program = subscriptions.new_program();
  Subscriptions::Changes changes;
  for (std::size_t i = 0; i < interests.size(); ++i) {
    const auto listener = [this, &machine, i](const Publication& publication) {
      on_publication(machine, i, publication);
      return Acceptance::Taken;
    };
    if (const auto added = subscriptions.add(interests[i], program, listener, changes); !added)
      judge_.violate("topic: " + added.error().message);
  }
  subscriptions.confirm(std::move(changes), 24h, [this, &machine](const Result<void>& result) {
    if (result) in_force_.insert(&machine);
  });
}

void TopicJudge::publish(Machine& from) {
  constexpr std::array topics{"news.today",      "news.today",        "news.then",
                              "news.today.late", "sport.today.early", "news"};
  const std::string topic = patterns_ == 0 ? topics.at(random_.below(topics.size()))
                                           : fmt::format("app{}.{}.kind{}", from.number % applications,
                                                         random_.next(), random_.below(patterns_));
  publish_one(from, topic);
  for (int i = 1; i < publications_in_a_row; ++i) {
    world_.scheduler.after(i * 50ms, [this, topic, party = Party(from)] {
      if (!party.gone()) publish_one(*party.machine, topic);
    });
  }
}

void TopicJudge::publish_one(Machine& from, const std::string& topic) {
  const std::size_t serial = judge_.open(publishes);
  Published& published = published_.emplace_back(Published{Party(from), topic});
  for (Machine* machine : world_.active()) {
    const std::vector<Interest>& interests = interests_[machine];
    for (std::size_t i = 0; i < interests.size() && in_force_.contains(machine); ++i) {
      if (!covers(interests[i], topic)) continue;
      if (interests[i].group.empty()) {
        published.due.emplace_back(Party(*machine), i);
      } else {
        published.members.emplace_back(*machine);
      }
    }
  }
  std::string bundle;
  append_to_bundle(bundle, std::to_string(serial));
  from.peer().pubsub.dispatcher.publish({topic_channel, topic, bundle}, {.timeout = judge_.deadline()},
                                        [](const chord::Receipt&) {});
  world_.scheduler.after(judge_.deadline(), [this, serial] { conclude(serial); });
}

void TopicJudge::conclude(std::size_t serial) {
  const Published& own = published_[serial];
  std::string missed;
  for (const auto& [party, subscription] : own.due) {
    if (!party.gone() && !own.arrived.contains({party.machine, subscription})) missed = party.machine->name();
  }
  if (!own.reached_group && !own.members.empty() && std::ranges::none_of(own.members, &Party::gone))
    missed = "the group";
  if (missed.empty()) return judge_.close(publishes[serial], Trial::Outcome::Succeeded, {});
  // What a fault has cost the directory comes back with the subscribers' renewals and then the publisher's.
  const Duration start = publishes[serial].start;
  const bool renewing =
      judge_.calm_since(start) && !judge_.calm_since(start - 5 * timing::subscription_renewal / 2);
  judge_.close(
      publishes[serial], own.from.gone() || renewing ? Trial::Outcome::Void : Trial::Outcome::Failed,
      fmt::format("topic: number {} from {} did not reach {}", serial, own.from.machine->name(), missed));
}

void TopicJudge::on_publication(Machine& machine, std::size_t subscription, const Publication& publication) {
  const Interest& interest = interests_.at(&machine).at(subscription);
  const Listener listener(&machine, subscription);
  for_each_in_bundle(publication.bundle, [&](std::string_view payload) {
    const std::size_t serial = parse_unsigned(payload).value();
    Published& published = published_.at(serial);
    const auto violate = [&](const char* how) {
      judge_.violate(fmt::format("topic: {} got number {} {}", machine.name(), serial, how));
    };
    if (published.topic != publication.topic || !covers(interest, published.topic))
      violate("without subscribing");
    if (!published.arrived.insert(listener).second) return violate("twice");
    if (!interest.group.empty() && std::exchange(published.reached_group, true))
      violate("as did another of its group");
    // One that a member has passed on is as late as that makes it.
    if (publication.detours > 0) return;
    std::size_t& last = last_arrived_[{listener, published.from.machine, published.from.life}];
    if (std::exchange(last, serial) > serial) violate("out of order");
  });
}

}  // namespace chordd::sim
