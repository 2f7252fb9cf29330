#pragma once

#include "sim/queue_judge.hpp"
#include "sim/store_judge.hpp"

namespace chordd::sim {

/// The judges of the store and of the queues, wired together. It must exist before any machine starts.
struct DataJudge {
  DataJudge(World& world, Judge& judge, std::uint64_t seed, bool with_workers, std::size_t keys = 48)
      : referee(world, judge),
        store(world, judge, referee, seed, keys),
        queues(world, judge, referee, mix(seed), with_workers) {
    world.stopping.connect([this](const Machine& machine) {
      if (machine.retired || referee.left_in_order(machine)) on_parting(machine);
      if (referee.left_in_order(machine)) referee.note_left(machine);
    });
  }

  /// The machine's disk is about to be lost, or to be switched off after an orderly leave.
  void on_parting(const Machine& machine) {
    store.on_parting(machine);
    queues.on_parting(machine);
  }

  /// What is still amiss, now that all faults are over; empty if nothing is.
  std::string outstanding() const {
    if (std::string lingering = referee.lingering(); !lingering.empty()) return lingering;
    const std::string of_store = store.outstanding();
    return of_store.empty() ? queues.outstanding() : of_store;
  }

  DataReferee referee;
  StoreJudge store;
  QueueJudge queues;
};

}  // namespace chordd::sim
