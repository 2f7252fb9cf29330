#pragma once

#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "chord/status.hpp"
#include "core/backoff.hpp"
#include "overlay/overlay.hpp"

namespace chordd {

/// Finds the public address and the NAT's behaviour by STUN, from the servers that are set and else from
/// super peers. Nothing waits for it to start. A finding is replaced only by one that comes twice in a row.
class NatDetector {
 public:
  explicit NatDetector(Overlay& overlay);

  chord::NatInfo findings() const;
  /// One that has answered, by IP address.
  const std::optional<Address>& server() const { return server_; }
  /// The first answers may still come.
  bool pending() const { return !udp_.value && mapping_socket_; }

  /// Looks again, though not more than once a minute.
  void doubt();

  /// The public address is new.
  Signal<> moved;

 private:
  /// The unknown value of T is its default, and never replaces a known one.
  template <class T>
  struct Finding {
    /// False if it wants to see the news again.
    bool offer(const T& news) {
      if (news == T{}) return true;
      if (value == T{} || news == contender) value = news;
      contender = news;
      return value == news;
    }

    T value{};
    T contender{};
  };

  enum class Step { SetServers, OtherAddresses, SuperPeers, Mapped, Filtered };

  void restart();
  void begin();
  void advance();
  std::vector<Address> super_peers() const;
  void ask(const std::vector<Address>& servers);
  chord::NatMapping mapping_seen() const;
  void conclude_mapping();
  void ask_filtering();
  chord::NatFiltering filtering_seen() const;
  void finish();
  Duration timeout() const;

  Overlay& overlay_;
  Environment& env_;
  Finding<std::string> public_address_;
  Finding<chord::NatMapping> mapping_;
  Finding<chord::NatFiltering> filtering_;
  Finding<std::optional<bool>> udp_;
  std::optional<Address> server_;
  /// The servers that are set and have been complained of.
  std::set<std::string> silent_;

  /// Two sockets, since either test would spoil the other's.
  std::unique_ptr<StunClient> mapping_socket_;
  std::unique_ptr<StunClient> filtering_socket_;
  Step step_ = Step::SetServers;
  std::size_t asked_ = 0;
  std::size_t unanswered_ = 0;
  /// The most telling first; they are all of its family and scope.
  std::vector<StunAnswer> answers_;
  std::optional<Result<StunAnswer>> from_other_port_;
  std::optional<Result<StunAnswer>> from_other_address_;
  bool confirmed_ = true;
  bool complete_ = false;
  std::size_t super_peers_known_ = 0;
  TimePoint last_round_ = TimePoint::min();
  Backoff backoff_;
  Timer round_timer_;
  Timer step_timer_;
};

}  // namespace chordd
