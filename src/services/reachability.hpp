#pragma once

#include <optional>
#include <set>
#include <string>
#include <vector>

#include "overlay/overlay.hpp"
#include "proto/membership.pb.h"

namespace chordd {

/// Finds out whether other peers can dial this one, and at which addresses; and dials back for others.
class Reachability {
 public:
  explicit Reachability(Overlay& overlay);

  /// Asks a super peer to dial back. Ends in `checked`, with or without a verdict.
  void check(const Contact& helper);
  /// A founder has nobody to ask. It offers the host's addresses, and learns from who reaches it.
  void presume();

  std::optional<bool> verdict() const { return verdict_; }
  bool checking() const { return checking_; }
  /// There is no verdict, or a negative one that has grown old.
  bool check_due() const;
  TimePoint next_check() const { return next_check_; }
  /// For a negative verdict: what was tried, in words.
  const std::string& obstacle() const { return obstacle_; }

  /// False if the helper did not answer.
  Signal<bool> checked;

 private:
  void on_dial_back(const Caller& caller, const wire::DialBack& question);
  void on_greeted(const Greeting& greeting);
  void ask(const Contact& helper, std::vector<std::optional<Address>> candidates);
  bool accept(const Contact& helper, const Address& address);
  void conclude(bool reachable);
  void publish(std::vector<Address> addresses);

  Overlay& overlay_;
  Environment& env_;
  std::optional<bool> verdict_;
  bool checking_ = false;
  bool presumed_ = false;
  /// Addresses at which a founder was really reached.
  std::vector<Address> proven_;
  std::string obstacle_;
  Duration recheck_pause_{};
  TimePoint next_check_;
  std::set<PeerId> being_dialled_;
};

}  // namespace chordd
