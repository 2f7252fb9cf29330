#include "support/fleet.hpp"

#include <cstdio>
#include <cstdlib>

#include "services/messaging/bundle.hpp"

namespace chordd::test {

Fleet::Fleet() : world(1, sim::uniform_delays(10ms)), truth(world) {
  defaults.spsa_enabled = false;
  defaults.link_direct = 0;
  if (std::getenv("CHORD_TEST_LOG") != nullptr) {
    defaults.log_level = LogLevel::Debug;
    world.log = [](LogLevel, std::string_view line) { fmt::print("{}\n", line); };
  }
  world.started.connect([this](Machine& at) {
    at.peer().event.connect([this, &at](const chord::Event& event) { events[&at].push_back(event); });
    at.peer().messaging.mailbox.deliver = [this, &at](const Delivery& delivery) {
      for_each_in_bundle(delivery.bundle.view(),
                         [&](std::string_view text) { inbox[&at].emplace_back(text); });
      return Acceptance::Taken;
    };
  });
}

Machine& Fleet::prepare(RoleSetting role, const Machine* via) {
  Settings settings = defaults;
  settings.role = role;
  if (!world.machines().empty()) settings.join = {(via != nullptr ? *via : machine(0)).address()};
  return world.add(settings);
}

Machine& Fleet::start(RoleSetting role, const Machine* via) {
  Machine& made = prepare(role, via);
  made.start();
  return made;
}

void Fleet::grow(std::size_t super_peers, std::size_t edge_peers) {
  const std::size_t first = world.machines().size();
  for (std::size_t i = 0; i < super_peers; ++i) start(RoleSetting::Super);
  ASSERT_TRUE(converges_within(20s));
  for (std::size_t i = 0; i < edge_peers; ++i) start(RoleSetting::Edge, &machine(first + i % super_peers));
  world.run_for(15s);
  ASSERT_TRUE(converges_within(0s));
}

void Fleet::restart_all_with_spsa() {
  for (Machine& each : world.machines()) {
    each.crash();
    each.settings.spsa_enabled = true;
    each.start();
  }
}

testing::AssertionResult Fleet::converges_within(Duration limit) {
  if (world.run_until([&] { return sim::Survey::of(world, truth).converged(); }, limit, 50ms)) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << sim::Survey::of(world, truth).first_flaw;
}

void Fleet::isolate(const std::set<const Machine*>& side) {
  const std::set<const sim::Station*> stations(side.begin(), side.end());
  world.network.set_barrier([stations](const sim::Station& from, const sim::Station& to) {
    return stations.contains(&from) != stations.contains(&to);
  });
}

std::vector<std::shared_ptr<sim::TcpLink>> Fleet::links_between(Machine& one, const Machine& other) {
  auto links = one.endpoint()->links();
  std::erase_if(links,
                [&](const auto& link) { return link->station(0) != &other && link->station(1) != &other; });
  return links;
}

std::uint64_t Fleet::total(std::uint64_t Counters::* counter) {
  std::uint64_t sum = 0;
  for (const Machine* each : world.active()) sum += each->peer().env.counters.*counter;
  return sum;
}

int Fleet::count_events(const Machine& at, chord::EventKind kind, const std::string& about) {
  return static_cast<int>(std::ranges::count_if(events[&at], [&](const chord::Event& event) {
    return event.kind == kind && (about.empty() || event.peer.name == about);
  }));
}

Fleet::Pending Fleet::post(Machine& from, const Destination& to, const std::string& text, Duration timeout) {
  std::string bundle;
  append_to_bundle(bundle, text);
  auto pending = std::make_shared<std::optional<chord::Receipt>>();
  from.peer().messaging.outbox.send({to, chord::default_channel, Payload(bundle), timeout},
                                    [pending](const chord::Receipt& receipt) { *pending = receipt; });
  return pending;
}

chord::Receipt Fleet::await(const Pending& pending) {
  world.run_until([&] { return pending->has_value(); }, 10min, 1ms);
  return pending->value();
}

chord::Receipt Fleet::send(Machine& from, const Destination& to, const std::string& text, Duration timeout) {
  chord::Receipt receipt = await(post(from, to, text, timeout));
  world.run_for(50ms);  // A broadcast's last hop, to edge peers, is not waited for.
  return receipt;
}

Result<Binding> Fleet::resolve(Machine& from, const std::string& name) {
  return complete<Binding>(
      [&](const auto& done) { from.peer().naming.resolver.resolve(*Recipient::parse(name), 10s, done); });
}

std::multiset<const Machine*> Fleet::receivers_of(const std::string& text) {
  std::multiset<const Machine*> receivers;
  for (const auto& [at, texts] : inbox) {
    for (auto left = std::ranges::count(texts, text); left > 0; --left) receivers.insert(at);
  }
  return receivers;
}

std::multiset<const Machine*> Fleet::all_but(const Machine& sender) {
  const std::vector<Machine*> active = world.active();
  std::multiset<const Machine*> others(active.begin(), active.end());
  others.erase(&sender);
  return others;
}

}  // namespace chordd::test
