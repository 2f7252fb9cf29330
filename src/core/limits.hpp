#pragma once

#include <cstddef>

#include "core/time.hpp"

/// Bounds that more than one layer must agree on. docs/limits.md lists them.
namespace chordd::limits {

inline constexpr std::size_t kib = 1024;
inline constexpr std::size_t mib = 1024 * kib;

/// The most that the setting limits.message allows, so that every peer can relay for every other.
inline constexpr std::size_t largest_message = 8 * mib;
inline constexpr std::size_t recipients = 8192;
/// Room for the largest message and a header that names every recipient.
inline constexpr std::size_t frame = largest_message + mib;
/// Messages are bundled up to this size, which links do not cut.
inline constexpr std::size_t bundle = 30 * kib;
/// What may wait to be written to one link, for each of upkeep and data.
inline constexpr std::size_t link_queue = 16 * mib;
/// What one program may have under way before it is slowed down. Each bundle counts with its overhead.
inline constexpr std::size_t send_window = 4 * mib;
inline constexpr std::size_t bundle_overhead = 512;
inline constexpr std::size_t key = 4 * kib;
inline constexpr std::size_t topic = 255;
/// Of a publication that a program makes through the local API, and what one is shown of any.
inline constexpr std::size_t headers = 64 * kib;
/// What one program may listen to.
inline constexpr std::size_t sources = 65'536;
inline constexpr std::size_t stream_recipients = 1024;
/// Jobs that are pushed, taken or finished together.
inline constexpr std::size_t jobs_at_once = 1000;
/// Results of a batch that are asked for together.
inline constexpr std::size_t results_wanted = 4096;
inline constexpr std::uint64_t jobs_of_batch = std::uint64_t{1} << 34U;
inline constexpr unsigned worker_slots = 1024;
/// What is kept of a job's failure, or of a refused request's.
inline constexpr std::size_t failure_reason = 512;
inline constexpr std::size_t failure_output = 2 * kib;
inline constexpr unsigned tries = 1'000'000;
inline constexpr Duration max_life = 10 * 365 * 24h;
inline constexpr Duration max_timeout = 5min;
/// For which a peer that is leaving goes on handing its data over, as long as that makes progress.
inline constexpr Duration max_hand_over = 30min;

}  // namespace chordd::limits
