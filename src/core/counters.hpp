#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <utility>

namespace chordd {

/// Totals since the peer started. docs/commands.md says what each counts.
struct Counters {
  std::uint64_t links_opened = 0;
  std::uint64_t links_refused = 0;
  std::uint64_t peers_timed_out = 0;
  std::uint64_t frames_relayed = 0;
  std::uint64_t frames_bounced = 0;
  std::uint64_t frames_malformed = 0;
  std::uint64_t frames_skipped = 0;
  std::uint64_t frames_dropped = 0;
  std::uint64_t requests_repeated = 0;
  std::uint64_t broadcasts_forwarded = 0;
  std::uint64_t bundles_resent = 0;
  std::uint64_t bundles_dropped = 0;
  std::uint64_t duplicates_suppressed = 0;
  std::uint64_t entries_refused = 0;
  std::uint64_t bytes_sent = 0;
  std::uint64_t bytes_received = 0;
  std::uint64_t direct_attempts = 0;
  std::uint64_t direct_failures = 0;
  std::uint64_t stun_answered = 0;
  std::uint64_t stun_refused = 0;
  std::uint64_t channels_opened = 0;
  std::uint64_t segments_resent = 0;
  std::uint64_t records_repaired = 0;
  std::uint64_t writes_refused = 0;
  std::uint64_t writes_provisional = 0;
  std::uint64_t reads_provisional = 0;
  std::uint64_t ranges_moved = 0;
};

inline constexpr std::array<std::pair<std::string_view, std::uint64_t Counters::*>, 27> counter_names{{
    {"links_opened", &Counters::links_opened},
    {"links_refused", &Counters::links_refused},
    {"peers_timed_out", &Counters::peers_timed_out},
    {"frames_relayed", &Counters::frames_relayed},
    {"frames_bounced", &Counters::frames_bounced},
    {"frames_malformed", &Counters::frames_malformed},
    {"frames_skipped", &Counters::frames_skipped},
    {"frames_dropped", &Counters::frames_dropped},
    {"requests_repeated", &Counters::requests_repeated},
    {"broadcasts_forwarded", &Counters::broadcasts_forwarded},
    {"bundles_resent", &Counters::bundles_resent},
    {"bundles_dropped", &Counters::bundles_dropped},
    {"duplicates_suppressed", &Counters::duplicates_suppressed},
    {"entries_refused", &Counters::entries_refused},
    {"bytes_sent", &Counters::bytes_sent},
    {"bytes_received", &Counters::bytes_received},
    {"direct_attempts", &Counters::direct_attempts},
    {"direct_failures", &Counters::direct_failures},
    {"stun_answered", &Counters::stun_answered},
    {"stun_refused", &Counters::stun_refused},
    {"channels_opened", &Counters::channels_opened},
    {"segments_resent", &Counters::segments_resent},
    {"records_repaired", &Counters::records_repaired},
    {"writes_refused", &Counters::writes_refused},
    {"writes_provisional", &Counters::writes_provisional},
    {"reads_provisional", &Counters::reads_provisional},
    {"ranges_moved", &Counters::ranges_moved},
}};
static_assert(sizeof(Counters) == counter_names.size() * sizeof(std::uint64_t), "a counter has no name");

}  // namespace chordd
