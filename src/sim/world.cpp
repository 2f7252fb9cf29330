#include "sim/world.hpp"

namespace chordd::sim {

Machine& World::add(Settings settings) {
  if (!settings.name) settings.name = *Name::parse(fmt::format("p{}", machines_.size()));
  Machine& machine = machines_.emplace_back(*this, machines_.size(), std::move(settings));
  network.add(machine);
  return machine;
}

Machine& World::add_clone(const Machine& original, Settings settings) {
  Machine& machine = machines_.emplace_back(*this, machines_.size(), std::move(settings), original);
  network.add(machine);
  return machine;
}

std::vector<Machine*> World::active() {
  std::vector<Machine*> found;
  for (Machine& machine : machines_) {
    if (machine.active()) found.push_back(&machine);
  }
  return found;
}

bool World::run_until(const std::function<bool()>& condition, Duration longest, Duration step) {
  for (const Duration end = now() + longest; !condition(); scheduler.run_until(std::min(end, now() + step))) {
    if (now() >= end) return false;
  }
  return true;
}

Log World::log_for(const Machine& machine) {
  if (!log) return {};
  const auto sink = [this, number = machine.number](LogLevel level, std::string_view text) {
    log(level, fmt::format("{:10.3f} p{}: {}", seconds(now()), number, text));
  };
  return {sink, machine.settings.log_level};
}

}  // namespace chordd::sim
