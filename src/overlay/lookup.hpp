#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "overlay/rpc.hpp"

namespace chordd {

struct FoundOwner {
  Contact contact;
  std::uint32_t hops = 0;
};

/// One super peer that an iterative lookup asked.
struct Visit {
  Contact contact;
  Duration rtt{};
  bool answered = false;
};

/// Finds the super peer that owns an ID.
class Lookup {
 public:
  Lookup(Environment& env, Self& self, Links& links, const Ring& ring, const RoutingTable& table, Rpc& rpc);

  /// Recursively: the question is routed, and the owner answers.
  void find_owner(RingId id, Duration timeout, Callback<FoundOwner> done, Lane lane = Lane::Control);
  /// Iteratively, by asking one super peer after another, which needs no place in the overlay. On success
  /// the last visit is the owner.
  void walk(RingId id, const std::vector<Contact>& starts, Duration timeout,
            Callback<std::vector<Visit>> done);

  /// This peer has told somebody that it owns the ID; for whoever judges lookups from outside.
  Signal<const Caller&> answered;

 private:
  struct Walk;

  void on_find_owner(const Caller& caller, const wire::FindOwner& question);
  void on_step(const Caller& caller, const wire::Step& question);
  wire::NextSteps next_steps(const wire::Step& question) const;
  void advance(const std::shared_ptr<Walk>& walk);
  void on_next_steps(const std::shared_ptr<Walk>& walk, const wire::NextSteps& answer);

  Environment& env_;
  Self& self_;
  Links& links_;
  const Ring& ring_;
  const RoutingTable& table_;
  Rpc& rpc_;
  Deferred deferred_;
};

}  // namespace chordd
