#include "fuzz/playground.hpp"

#include "core/destination.hpp"
#include "fuzz/targets.hpp"
#include "peer/middleware.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd::fuzz {
namespace {

using chord::Destination;

constexpr Duration timeout = 3s;
constexpr auto ignore = [](const auto&...) {};

SendRequest shipment(Destination to) {
  std::string bundle;
  append_to_bundle(bundle, "text");
  return {std::move(to), chord::default_channel, Payload(bundle), timeout};
}

}  // namespace

struct Playground::Program {
  explicit Program(Peer& own)
      : peer(own), middleware(*own.middleware), timer(own.env.clock, [this] { catch_up(); }) {
    peer.mailbox.deliver = [this](const Delivery& delivery) {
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
      const auto end = middleware.streams.accept(token);
      end ? adopt(*end) : static_cast<void>(middleware.reliable_mailbox.reply(token, "reply"));
    }
    for (const auto& end : streams) end->write("bytes");
  }

  void take(wire::Settle::Verdict verdict) {
    wish = middleware.queues.take("queue", 2, 1s, timeout,
                                  [this, verdict](const Result<QueueClient::Jobs>& jobs) {
                                    for (const chord::Job& job : jobs ? *jobs : QueueClient::Jobs())
                                      middleware.queues.settle({job.token}, verdict, timeout, ignore);
                                  });
  }

  Peer& peer;
  Middleware& middleware;
  std::vector<std::uint64_t> tokens;
  std::vector<std::shared_ptr<StreamEnd>> streams;
  QueueClient::Wish wish;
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
  Middleware& middleware = *peer.middleware;
  const std::string& name = other.name();
  const Destination several = Destination::multicast({"p0", "p1", name});
  const std::array places{Destination(name),      several,
                          Destination::key(name), Destination::all(),
                          Destination::limit(2),  Destination::local()};
  const std::vector<std::function<void()>> uses{
      [&] { peer.outbox.send(shipment(choices.pick(places)), ignore); },
      [&] { middleware.reliable_outbox.send(shipment(name), ignore); },
      [&] { middleware.reliable_outbox.request(shipment(name), ignore); },
      [&] { program.adopt(middleware.streams.open(places.at(choices.below(2)), "default", timeout)); },
      [&] { std::ranges::for_each(program.streams, &StreamEnd::finish); },
      [&] { middleware.topics.subscribe(source_key("default", "topic"), timeout, ignore); },
      [&] { middleware.topics.publish(shipment(Destination::topic("topic")), ignore); },
      [&] { middleware.store.put(name, "value", choices.below(3) * 1s, timeout, ignore); },
      [&] { middleware.store.get(name, timeout, ignore); },
      [&] { middleware.store.erase(name, timeout, ignore); },
      [&] { middleware.store.push("queue", {"one", "two"}, 2, timeout, ignore); },
      [&] { program.take(static_cast<wire::Settle::Verdict>(choices.below(4))); },
      [&] { middleware.queues.count("queue", timeout, ignore); },
      [&] { peer.pinger.ping(*Recipient::parse(name), timeout, ignore); },
      [&] { peer.member_query.take(timeout, ignore); },
      [&] { peer.name_lease.rename(*Name::parse(fmt::format("p{}", choices.below(8))), timeout, ignore); },
      [&] { peer.membership.promote(); }};
  choices.pick(uses)();
}

}  // namespace chordd::fuzz
