#pragma once

#include "chord/status.hpp"
#include "proto/messaging.pb.h"
#include "services/naming/resolver.hpp"
#include "services/nat/reachability.hpp"

namespace chordd {

/// Measures round trips through the overlay, and answers those of others.
class Pinger {
 public:
  Pinger(Overlay& overlay, Resolver& resolver, const Reachability& reachability);

  void ping(const Recipient& recipient, Duration timeout, const Callback<chord::Pong>& done);

  /// A ping has set out.
  Signal<const Location&> sent;

 private:
  struct Attempt {
    Recipient recipient;
    TimePoint deadline;
    Callback<chord::Pong> done;
    TimePoint absent_since = never;
    /// The first ping opens the links on the way, so only the second is timed.
    bool warm = false;
  };

  void on_ping(const Caller& caller, const wire::Ping& question);
  chord::Pong read(const wire::Pong& pong, Duration rtt) const;
  std::optional<Duration> estimate(const wire::Pong& pong) const;
  void locate(const Attempt& attempt);
  void send(Attempt attempt, const Location& location);

  Overlay& overlay_;
  Resolver& resolver_;
  const Reachability& reachability_;
  Deferred paused_;
};

}  // namespace chordd
