#pragma once

#include <cstddef>

#include "core/time.hpp"

/// The time limits that depend on one another. One that stands alone is beside the code that uses it. The
/// assertions hold for the default settings, and most waits are lengthened further by the round-trip time.
namespace chordd::timing {

/// For timers that cannot see whether a transfer is moving: the time for so many bytes at 128 kbit/s.
constexpr Duration on_slowest_link(std::size_t bytes) {
  return Duration(static_cast<Duration::rep>(bytes) * 1'000'000 / 16'000);
}

// Noticing that a peer has failed.

/// The defaults of link.keepalive and link.timeout.
inline constexpr Duration link_keepalive = 4s;
inline constexpr Duration link_timeout = 5s;
/// A peer that freezes is probed after the first of these, and given up after the second.
inline constexpr Duration freeze_noticed = link_keepalive + link_timeout;

/// How long a frame waits for the ring to converge.
inline constexpr Duration max_parked = 15s;
static_assert(max_parked > freeze_noticed, "a frame must outlast the wait for a frozen neighbour");

/// A super peer that was heard within this time is preferred as a predecessor to one further away.
inline constexpr Duration heard_lately = 20s;
static_assert(heard_lately > 2 * link_keepalive, "a quiet neighbour must still count as heard");

/// How long a super peer keeps broadcasts for edge peers that come over from a failed one.
inline constexpr Duration broadcasts_kept = 30s;
/// How long a relay keeps a broadcast of upkeep that those further on have not confirmed.
inline constexpr Duration broadcast_relay_timeout = 1min;
static_assert(broadcasts_kept > 2 * freeze_noticed, "an edge peer may meet two frozen super peers in a row");
static_assert(broadcast_relay_timeout > 2 * freeze_noticed, "so may a broadcast");

// States that are meant to pass.

/// How long an attached peer tries to enter the ring, or to learn whether it could, before it settles as an
/// edge peer.
inline constexpr Duration role_deadline = 15s;
static_assert(role_deadline > freeze_noticed, "a frozen super peer on the way must not keep a peer out");
/// How long a super peer goes without a predecessor before it steps down.
inline constexpr Duration predecessor_deadline = 30s;
static_assert(predecessor_deadline > 3 * freeze_noticed, "several predecessors in a row may be frozen");
/// After this, a peer that is connected but not ready shows that as its problem.
inline constexpr Duration unready_reported = 5s;
static_assert(unready_reported < role_deadline);

// Founding a ring.

/// How long a peer looks for a ring before it founds one: if it is the one to do so, and at the latest.
inline constexpr Duration founding_grace = 1s;
inline constexpr Duration founding_deadline = 4s;
/// An edge peer that is no reserve leaves the founding to those that are, for this much longer.
inline constexpr Duration bystanders_wait = 10s;
/// After losing its place, a peer does not call a name unknown for this long.
inline constexpr Duration names_awaited = founding_deadline;
static_assert(founding_grace < founding_deadline && founding_deadline < bystanders_wait,
              "one peer founds, and the others must have time to find it");

// Read leases; docs/replication.md says why they are safe.

/// For how long an owner may answer alone, counted from when it asked.
inline constexpr Duration read_lease = 1s;
/// For how long the replica holds other writers back, counted from when it answered.
inline constexpr Duration read_lease_kept = read_lease + read_lease / 10;
static_assert(read_lease_kept > read_lease, "the two clocks may run at different rates");
/// How often an owner whose keys are in steady use asks for the next one.
inline constexpr Duration read_lease_renewal = 600ms;
static_assert(read_lease_renewal < read_lease, "what is left is the time for the answer");

// Subscriptions to topics, and workers that wait at queues.

inline constexpr Duration subscription_life = 90s;
/// Three times in a life, so that one renewal may be lost.
inline constexpr Duration subscription_renewal = subscription_life / 3;
/// How long a publisher keeps a subscriber. One answer of the registry may be older than the subscriber's own
/// word, and so lack it.
inline constexpr Duration subscriber_kept = 2 * subscription_renewal;

// A slow listener.

/// A program that is consuming messages tells its daemon so at least this often.
inline constexpr Duration consumption_reported = 500ms;
/// One that has been behind for this long without a report has stalled, and no longer slows its senders down.
inline constexpr Duration listener_stalled = 5s;
/// A receipt is held back for no longer than that.
inline constexpr Duration receipt_held = listener_stalled;
static_assert(listener_stalled > 2 * consumption_reported,
              "a slow listener must not be taken for a stalled one");

// The list of super peers.

/// How often two neighbours compare their lists.
inline constexpr Duration lists_compared = 1min;
inline constexpr Duration departure_remembered = 2min;
static_assert(departure_remembered > lists_compared, "a comparison must not bring back a peer that has gone");

// Measured distances.

/// After this an edge peer measures a super peer again.
inline constexpr Duration measurement_good_for = 15min;
/// The longest pause between the rounds in which it does so.
inline constexpr Duration selection_resting_pause = 3min;
/// After this a measurement is dropped.
inline constexpr Duration landmark_life = 20min;
static_assert(landmark_life > measurement_good_for + selection_resting_pause,
              "the present super peer is measured again before its measurement is dropped");

}  // namespace chordd::timing
