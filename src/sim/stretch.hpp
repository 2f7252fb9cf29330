#pragma once

namespace chordd::sim {

/// The delay of messages over the direct delay between the same hosts.
struct Stretch {
  /// The mean delay over the mean direct delay.
  double of_means = 0;
  /// Of the ratios of single pairs.
  double median = 0;
  double p99 = 0;
};

}  // namespace chordd::sim
