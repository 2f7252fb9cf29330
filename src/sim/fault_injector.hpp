#pragma once

#include <cstddef>
#include <set>
#include <vector>

#include "sim/channel_judge.hpp"
#include "sim/data_judge.hpp"
#include "sim/scenario.hpp"
#include "sim/topic_judge.hpp"

namespace chordd::sim {

/// Carries out a scenario's actions on a world: picks the peers and links that each one strikes.
class FaultInjector {
 public:
  FaultInjector(const Scenario& scenario, World& world, Judge& judge, ChannelJudge& channels,
                TopicJudge& topics, DataJudge& data);

  void perform(Action action, const Phase& phase);
  /// So many of the links there are now, each as likely as any other.
  void strike_links(Action action, const Amount& amount, Duration period, const Phase& phase);
  /// Until `heal`. Peers that start meanwhile land in any part.
  void partition(std::size_t parts, bool one_way);
  /// These too last until `heal`.
  void block_pairs(double share);
  void wall_in_site(double share);
  /// Gives every link the phase's loss and bandwidth, until `heal`.
  void degrade(std::optional<double> loss, std::optional<std::uint64_t> bytes_per_second);
  void heal();
  /// As an operator would once all hosts are back that will come back: forgets those that the store still
  /// awaits and that are lost. Returns what is amiss with the store; empty if every range has its majority.
  std::string forget_lost_hosts();
  /// A lone host that was told that it cannot be dialled takes itself to be behind NAT, and waits for a
  /// network. Only another host that dials it can show it otherwise, so this starts one.
  void join_stranded_host();
  /// When the last freeze, restart or stall is over.
  Duration busy_until() const { return busy_until_; }
  /// Where the scenario's hash function and ID width put a text.
  RingId place(std::string_view text) const;
  /// Not empty once the scenario has asked for more peers than there are addresses or ring IDs.
  const std::optional<Error>& overflow() const { return overflow_; }

 private:
  void join();
  void remove(Machine* machine, bool orderly);
  void leave(Machine& machine);
  void clone(const Machine& original);
  void cut_power(const Phase& phase);
  void stop_group(const Phase& phase);
  void reinstall(const Phase& phase);
  void start_when_stopped(Machine& machine, Duration delay);
  void strike(TcpLink& link, Action action, const Phase& phase);
  void start_traffic(Action action, const Phase& phase);
  void later(Duration delay, std::function<void()> action);
  Machine* pick(const std::function<bool(const Machine&)>& fit);
  bool can_carry_on(const Machine& machine) const;
  Machine* pick_victim();
  Machine* anchor();

  const Scenario& scenario_;
  World& world_;
  Judge& judge_;
  ChannelJudge& channels_;
  TopicJudge& topics_;
  DataJudge& data_;
  /// Apart from the world's, so that a change in what the peers do leaves the scenario's choices alone.
  Random random_;
  /// Started, or down for a while only; in no order.
  std::vector<Machine*> present_;
  std::set<RingId> used_ids_;
  /// The names of the machines that are gone for good, or have lost a disk.
  std::set<std::string> lost_;
  Machine* anchor_ = nullptr;
  Duration busy_until_{};
  std::optional<Error> overflow_;
};

}  // namespace chordd::sim
