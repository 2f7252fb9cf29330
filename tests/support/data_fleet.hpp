#pragma once

#include "peer/peer.hpp"
#include "support/fleet.hpp"

namespace chordd::test {

using chord::Consistency;
using Jobs = std::vector<chord::Job>;

/// A Fleet with the calls of the store and the queues, each of which runs the world until it has its answer.
class DataFleet : public Fleet {
 protected:
  static Peer& of(Machine& at) { return at.peer(); }

  /// Starts hosts with automatic roles and the daemon's defaults, and waits until all is calm.
  void grow_automatic(std::size_t hosts);
  std::vector<Machine*> super_peers() { return truth.members(); }
  std::vector<Machine*> edge_peers();
  Machine& anyone() { return *world.active().front(); }
  void crash_all();
  /// Until each of them has stopped.
  void stop_together(const std::vector<Machine*>& machines);

  Result<chord::Stored> put(Machine& at, const std::string& key, const std::string& value, Duration ttl = {},
                            Consistency consistency = {});
  Result<chord::Stored> erase(Machine& at, const std::string& key);
  Result<std::string> get(Machine& at, const std::string& key, Duration timeout = 40s,
                          Consistency consistency = {});
  /// Empty if there is no such key, and the message of any other error. A provisional answer ends in "?".
  std::string value_of(Machine& at, const std::string& key);
  /// Puts the keys "0", "1" and so on, each with itself as its value.
  void fill(Machine& at, int keys);
  /// Whether each of those keys is read, unmarked, within the time. All are asked for at once.
  testing::AssertionResult all_readable(Machine& at, int keys, Duration within);
  Result<void> forget(Machine& at, const std::string& name);

  void push(Machine& at, const std::vector<std::string_view>& jobs, std::uint32_t tries = 5);
  Result<Jobs> try_take(Machine& at, std::size_t most, Duration wait = {}, const std::string& queue = "q");
  Jobs take(Machine& at, std::size_t most, Duration wait = {}, const std::string& queue = "q") {
    return *try_take(at, most, wait, queue);
  }
  Result<chord::QueueStat> count(Machine& at, Duration timeout = 10s);
  void settle(Machine& at, const chord::Job& job, wire::Settle::Verdict verdict);
  static Texts payloads(const Jobs& jobs);

  Machine& owner_of(const std::string& record_key) {
    return machine(truth.owner(position_of(record_key))->number);
  }
  /// The owner and its two successors.
  std::vector<Machine*> holders_of(const std::string& record_key);
  std::ptrdiff_t copies(const std::string& key);
};

}  // namespace chordd::test
