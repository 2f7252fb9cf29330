#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <vector>

#include "sim/machine.hpp"

namespace chordd::sim {

/// Machines on a virtual clock and network. The seed decides all that happens in it.
class World {
 public:
  World(std::uint64_t seed, Delays delays)
      : random(seed), network(scheduler, std::move(delays), random.next()) {}

  /// Not started yet. Without a name in the settings, machine n is called "pn".
  Machine& add(Settings settings);
  /// The same for a copy of another machine, as it is now.
  Machine& add_clone(const Machine& original, Settings settings);
  std::deque<Machine>& machines() { return machines_; }
  std::vector<Machine*> active();

  Duration now() const { return scheduler.now(); }
  void run_for(Duration duration) { scheduler.run_until(now() + duration); }
  /// Looks at the condition after every step. False if the time ran out first.
  bool run_until(const std::function<bool()>& condition, Duration longest, Duration step = 10ms);

  Log log_for(const Machine& machine);

  Scheduler scheduler;
  Random random;
  Network network;
  /// Receives what the peers log, each line led by the time and the machine.
  Log::Sink log;

  /// A peer has been made and is about to start.
  Signal<Machine&> started;
  /// A peer is about to be destroyed.
  Signal<Machine&> stopping;
  /// A machine has frozen or thawed.
  Signal<Machine&> paused;

 private:
  std::deque<Machine> machines_;
};

}  // namespace chordd::sim
