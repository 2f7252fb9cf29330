#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "sim/endpoint.hpp"
#include "sim/survey.hpp"
#include "support/matchers.hpp"

namespace chordd::test {

using chord::Destination;
using sim::Machine;
using Texts = std::vector<std::string>;

/// Real peers on a virtual clock and network, 10 ms apart, with roles that stay as they begin. Set
/// CHORD_TEST_LOG to see what they log.
class Fleet : public testing::Test {
 protected:
  using Pending = std::shared_ptr<std::optional<chord::Receipt>>;

  Fleet();

  /// Not started. It joins through `via`, or else through the first machine.
  Machine& prepare(RoleSetting role, const Machine* via = nullptr);
  Machine& start(RoleSetting role, const Machine* via = nullptr);
  /// Starts super peers, then edge peers dealt out among them, and waits until all is calm.
  void grow(std::size_t super_peers, std::size_t edge_peers = 0);
  /// Turns Chord-SPSA on in a network that has formed without it, and so may have too many super peers.
  void restart_all_with_spsa();
  Machine& machine(std::size_t number) { return world.machines().at(number); }

  testing::AssertionResult converges_within(Duration limit);
  void isolate(const std::set<const Machine*>& side);
  void heal() { world.network.set_barrier({}); }
  std::vector<std::shared_ptr<sim::TcpLink>> links_between(Machine& one, const Machine& other);
  std::uint64_t total(std::uint64_t Counters::* counter);
  int count_events(const Machine& at, chord::EventKind kind, const std::string& about = "");

  Pending post(Machine& from, const Destination& to, const std::string& text, Duration timeout = 30s);
  chord::Receipt await(const Pending& pending);
  chord::Receipt send(Machine& from, const Destination& to, const std::string& text, Duration timeout = 30s);
  Result<Binding> resolve(Machine& from, const std::string& name);
  /// The machines that have received this text, once for each time.
  std::multiset<const Machine*> receivers_of(const std::string& text);
  std::multiset<const Machine*> all_but(const Machine& sender);

  /// Runs the world until the callback that `begin` was given has been called.
  template <class T, class Begin>
  Result<T> complete(const Begin& begin) {
    const auto result = std::make_shared<std::optional<Result<T>>>();
    begin([result](const Result<T>& outcome) { *result = outcome; });
    world.run_until([&] { return result->has_value(); }, 10min, 1ms);
    return result->value();
  }

  Settings defaults;
  sim::World world;
  sim::TrueRing truth;
  std::map<const Machine*, Texts> inbox;
  std::map<const Machine*, std::vector<chord::Event>> events;
};

}  // namespace chordd::test
