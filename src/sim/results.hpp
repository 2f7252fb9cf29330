#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "sim/judge.hpp"
#include "sim/stretch.hpp"

namespace chordd::sim {

/// The network at one moment of a run.
struct Sample {
  Duration time{};
  Survey survey;
  /// Totals so far: peers given up for their silence, and requests that had to be repeated.
  std::uint64_t peers_timed_out = 0;
  std::uint64_t requests_repeated = 0;
};

struct PhaseResult {
  std::string name;
  Duration start{};
  Duration took{};
  /// For a phase that settles.
  std::optional<bool> settled;
  /// Peers that took another role or super peer, joiners included.
  std::size_t reorganised = 0;
  std::optional<double> upkeep_bytes_per_peer_second;
};

/// Of the trials that were not void.
struct Tally {
  static Tally of(const std::vector<Trial>& trials, Duration from = Duration::min(),
                  Duration until = Duration::max());

  std::optional<double> success() const;
  /// Of those that succeeded.
  std::optional<double> mean_hops() const;
  std::optional<double> mean_ms() const;

  std::size_t count = 0;
  std::size_t failed = 0;
  std::uint64_t hops = 0;
  Duration time{};
};

/// What a run leaves behind. All but the digest and the first phase cover the time after the start-up.
struct Results {
  std::uint64_t seed = 0;
  std::uint64_t digest = 0;
  /// Why the network did not converge in time, if it did not.
  std::string flaw;
  std::vector<std::string> violations;
  std::vector<PhaseResult> phases;
  std::vector<Sample> samples;
  std::vector<Trial> lookups;
  std::vector<Trial> messages;
  std::vector<Trial> broadcasts;
  /// By the key of a phase that starts them.
  std::vector<std::pair<std::string, Tally>> services;
  /// Of those that succeeded, for the services that mark their answers.
  std::map<std::string, std::size_t> provisional;
  std::optional<std::size_t> lost_with_disks;
  /// For each lost disk, the seconds until its keys had three copies again; the shortest first.
  std::vector<double> restorations;
  std::optional<double> upkeep_bytes_per_peer_second;
  /// When the last phase with pairs ended.
  std::optional<double> coordinate_error;
  std::optional<Stretch> stretch;
  std::optional<Stretch> first_stretch;
  std::optional<double> round_trips_of_put;
  std::vector<double> edge_links;
  Duration simulated{};

  /// At the end; the last three have one entry for each super peer, in ring order.
  view::Topology topology;
  std::vector<double> links;
  std::vector<double> load;
  std::vector<double> keys;

  bool passed() const { return flaw.empty() && violations.empty(); }
  /// The worst minute.
  std::optional<double> connectivity_min() const;
};

double mean(const std::vector<double>& values);

}  // namespace chordd::sim
