#include "fuzz/playground.hpp"

#include "core/destination.hpp"
#include "fuzz/targets.hpp"
#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd::fuzz {
namespace {

using chord::Destination;

constexpr Duration timeout = 3s;
constexpr auto ignore = [](const auto&...) {};

SendRequest outgoing(Destination to) {
  std::string bundle;
  append_to_bundle(bundle, "text");
  return {std::move(to), chord::default_channel, Payload(bundle), timeout};
}

}  // namespace

struct Playground::Program {
  explicit Program(Peer& own) : peer(own), timer(own.env.clock, [this] { catch_up(); }) {
    peer.messaging.mailbox.deliver = [this](const Delivery& delivery) {
      require(Name::parse(delivery.from) && check_label("channel", delivery.channel));
      if (delivery.token != 0) tokens.push_back(delivery.token);
      timer.soon();
      return Acceptance::Taken;
    };
  }

  void adopt(const std::shared_ptr<StreamEnd>& end) {
    end->reader = {[this](const auto&) { timer.soon(); }, [](const Payload&) { return true; },
                   [&own = *end](const auto&) { own.confirm(); }, ignore, ignore};
    streams.push_back(end);
  }

  void catch_up() {
    for (const std::uint64_t token : std::exchange(tokens, {})) {
      const auto end = peer.streams.accept(token);
      if (end) {
        adopt(*end);
      } else {
        static_cast<void>(peer.channels.mailbox.reply(token, "reply"));
      }
    }
    for (const auto& end : streams) end->write("bytes");
  }

  void subscribe(const std::string& pattern, const std::string& group) {
    const auto listener = [](const Publication& publication) {
      require(Name::parse(publication.from) && check_topic(publication.topic) &&
              largest_in_bundle(publication.bundle));
      return Acceptance::Taken;
    };
    Subscriptions::Changes changes;
    require(static_cast<bool>(
        peer.pubsub.subscriptions.add({"default", pattern, true, group}, 1, listener, changes)));
    peer.pubsub.subscriptions.confirm(changes, timeout, ignore);
  }

  void take(wire::Settle::Verdict verdict) {
    wish = peer.queues.client.take("queue", 2, 1s, timeout,
                                   [this, verdict](const Result<QueueClient::Jobs>& jobs) {
                                     for (const chord::Job& job : jobs ? *jobs : QueueClient::Jobs())
                                       peer.queues.held.settle({job.token}, verdict, timeout, ignore);
                                   });
  }

  Peer& peer;
  std::vector<std::uint64_t> tokens;
  std::vector<std::shared_ptr<StreamEnd>> streams;
  QueueClient::PendingTake wish;
  Timer timer;
};

Playground::Playground() : world(1, sim::uniform_delays(5ms)) {
  world.started.connect([this](sim::Machine& at) { programs_[&at] = std::make_unique<Program>(at.peer()); });
  world.stopping.connect([this](sim::Machine& at) { programs_.erase(&at); });
}

Playground::~Playground() = default;

sim::Machine& Playground::add(RoleSetting role) {
  Settings settings{.role = role, .spsa_min_super_peers = 3, .queue_tries = 2};
  if (!world.machines().empty()) settings.join = {world.machines().front().address()};
  return world.add(settings);
}

void Playground::use(sim::Machine& at, const sim::Machine& other, Choices& choices) {
  Program& program = *programs_.at(&at);
  Peer& peer = at.peer();
  const std::string& name = other.name();
  const Destination several = Destination::multicast({"p0", "p1", name});
  const std::array places{Destination(name),      several,
                          Destination::key(name), Destination::all(),
                          Destination::limit(2),  Destination::local()};
  job::Submission submission;
  submission.set_batch(1);
  submission.set_first(1);
  submission.add_jobs("one");
  submission.set_last(true);
  job::Collection collection;
  collection.set_batch(1);
  collection.add_wanted(1);
  collection.set_wait_ms(100);
  const std::vector<std::function<void()>> uses{
      [&] { peer.messaging.outbox.send(outgoing(choices.pick(places)), ignore); },
      [&] { peer.channels.outbox.send(outgoing(name), ignore); },
      [&] { peer.channels.outbox.request(outgoing(name), ignore); },
      [&] { program.adopt(peer.streams.open(places.at(choices.below(2)), "default", timeout)); },
      [&] { std::ranges::for_each(program.streams, &StreamEnd::finish); },
      [&] {
        program.subscribe(choices.below(2) == 0 ? "topic.*" : "topic.a",
                          choices.below(2) == 0 ? "" : "group");
      },
      [&] {
        peer.pubsub.dispatcher.publish(
            {"default", "topic.a", outgoing(name).bundle.view(), "NATS/1.0", "topic.b"}, {1, timeout},
            ignore);
      },
      [&] { peer.store.client.put(name, "value", choices.below(3) * 1s, timeout, ignore); },
      [&] { peer.store.client.get(name, timeout, ignore); },
      [&] { peer.store.client.erase(name, timeout, ignore); },
      [&] { peer.store.client.push("queue", {"one", "two"}, 2, timeout, ignore); },
      [&] { program.take(static_cast<wire::Settle::Verdict>(choices.below(4))); },
      [&] { peer.queues.requests.count("queue", timeout, ignore); },
      [&] { peer.diagnostics.pinger.ping(*Recipient::parse(name), timeout, ignore); },
      [&] { peer.diagnostics.member_query.take(timeout, ignore); },
      [&] { peer.naming.lease.rename(*Name::parse(fmt::format("p{}", choices.below(8))), timeout, ignore); },
      [&] { peer.membership.own.promote(); },
      [&] { peer.queues.requests.submit("queue", submission, timeout, ignore); },
      [&] { peer.queues.requests.collect("queue", collection, timeout, ignore); },
      [&] { peer.queues.requests.peek("queue", {}, timeout, ignore); },
      [&] { peer.queues.requests.purge("queue", choices.below(2), 0, timeout, ignore); }};
  choices.pick(uses)();
}

}  // namespace chordd::fuzz
