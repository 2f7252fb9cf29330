#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "core/settings.hpp"
#include "sim/amount.hpp"

namespace chordd::sim {

/// Faults first, then traffic: at one instant they happen in this order.
enum class Action {
  Leave,
  Crash,
  Replace,
  Restart,
  Freeze,
  PowerCut,
  StopGroup,
  Reinstall,
  Join,
  Reset,
  Cut,
  Stall,
  Lookup,
  /// No fault, since it must disturb nobody.
  Clone,
  Message,
  Broadcast,
  Pair,
  Reliable,
  Stream,
  Publish,
  Write,
  Read,
  Job
};

constexpr bool is_fault(Action action) {
  return action < Action::Lookup;
}

constexpr bool strikes_link(Action action) {
  return action >= Action::Reset && action <= Action::Stall;
}

struct Phase {
  std::string name;
  Span duration;
  /// The phase ends as soon as the network has converged; the run fails if the duration is not enough.
  bool settle = false;
  /// Each time with new draws.
  Amount repeat{1, 1};
  /// The chance that a kind of fault is left out of one repetition.
  double omit = 0;
  std::map<Action, Amount> actions;
  Span freeze_for{25s, 25s};
  Span down_for{1s, 10s};
  Span stall_for{1s, 5s};
  /// After a power cut, by how much the second part of the hosts comes back later than the first.
  Span late_by{30s, 30s};
  /// In place of the world's, while the phase lasts.
  std::optional<double> loss;
  std::optional<std::uint64_t> bytes_per_second;
  /// The share of writes whose value is large: up to limits.message.
  double large_values = 0;
  /// Into how many parts the network is cut while the phase lasts, and the chance that the cut is one-way.
  Amount partition{1, 1};
  double one_way = 0;
  /// While the phase lasts: the share of the pairs that cannot reach each other, and of the hosts that are in
  /// a site which can be dialled from outside at one host only.
  double blocked_pairs = 0;
  double site = 0;
};

/// docs/simulator.md describes each key.
struct Scenario {
  std::string description;
  std::uint64_t seed = 1;
  /// Zero: one for each row of the matrix.
  Amount peers{100, 100};
  bool settle_first = true;
  /// Zero: 20 ms for each peer.
  Span start_within;
  Span deadline{30s, 30s};
  Span converge_within{1min, 1min};

  Span delay{50ms, 50ms};
  bool uniform_delay = false;
  double loss = 0;
  std::uint64_t bytes_per_second = 0;
  double nat = 0;
  double symmetric = 0;
  double edge = 0;
  bool bootstrap_name = true;
  double duplicate_ids = 0;
  Span clock_offset;
  double clock_drift = 0;
  Span sync_time{5ms, 5ms};
  unsigned id_bits = 64;
  std::string hash = "sha256";
  std::uint64_t keys_per_peer = 100;
  std::uint64_t message_bytes = 128;
  std::uint64_t store_keys = 48;
  std::uint64_t patterns = 0;

  Settings settings;
  std::vector<Phase> phases;

  bool has(Action action) const {
    return std::ranges::any_of(phases, [action](const Phase& each) { return each.actions.contains(action); });
  }

  /// An error begins with FILE:LINE.
  static Result<Scenario> parse(std::string_view text, std::string_view file);
  /// Takes KEY=VALUE for any key of the file, with a phase's as phase.NAME.KEY; or for a setting of the
  /// daemon.
  Result<void> assign(std::string_view assignment);
};

}  // namespace chordd::sim
