#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "core/backoff.hpp"
#include "overlay/overlay.hpp"
#include "proto/membership.pb.h"

namespace chordd {

/// Finds out whether the ring can dial this peer, and at which addresses.
///
/// One dial that succeeds proves a peer reachable, but it takes several failures in a row to undo that. The
/// first address of every member is of one family, so that any two members can dial each other.
class Reachability {
 public:
  explicit Reachability(Overlay& overlay);

  /// Asks a super peer to dial back. Ends in `checked`, with or without a verdict. Later checks follow by
  /// themselves.
  void check(const Contact& helper);
  /// A founder has nobody to ask. It offers the host's addresses, and learns from who reaches it.
  void presume();
  /// The host's addresses, or its public one, have changed.
  void doubt();

  std::optional<bool> verdict() const { return verdict_; }
  bool check_due() const { return !checking_ && !verdict_; }
  /// For a negative verdict: what was tried, in words.
  const std::string& obstacle() const { return obstacle_; }
  /// The IP address at which the last helper saw this peer.
  const std::string& seen_at() const { return seen_at_; }

  /// False if the helper did not answer.
  Signal<bool> checked;

 private:
  struct Check {
    Contact helper;
    /// Tried from the back. No address stands for the one that the helper sees this peer at.
    std::vector<std::optional<Address>> candidates;
    std::vector<Address> reached;
    bool concluded = false;
  };

  void on_greeted(const Greeting& greeting);
  bool reaches_ring(const Address& address) const;
  void recheck();
  std::vector<std::optional<Address>> candidates_for(const Contact& helper) const;
  void ask(const std::shared_ptr<Check>& check);
  void on_result(const std::shared_ptr<Check>& check, const Result<wire::DialBackResult>& result);
  bool accept(Check& check, const Address& address);
  void conclude(bool reached);
  void publish(std::vector<Address> addresses);

  Overlay& overlay_;
  Environment& env_;
  std::optional<bool> verdict_;
  bool checking_ = false;
  bool presumed_ = false;
  bool doubted_ = false;
  int failures_ = 0;
  /// Addresses at which a founder was really reached, and the family that it has chosen for its ring.
  std::vector<Address> proven_;
  std::optional<AddressFamily> family_;
  std::string obstacle_;
  std::string seen_at_;
  Backoff recheck_backoff_;
  Timer recheck_timer_;
};

}  // namespace chordd
