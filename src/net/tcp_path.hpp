#pragma once

#include <cstddef>

// What is asked of the kernel about the path of a TCP socket. On any other socket these do nothing.
namespace chordd {

/// Segments of this size fit the smallest MTU of IPv6, and so nearly any tunnel.
inline constexpr int small_segment_size = 1200;

/// Before connecting. The other end is told, so it holds for both directions.
void use_small_segments(int socket);
bool has_small_segments(int socket);
/// Whether a large segment has been sent again and again in vain while small ones still arrive, as when a
/// router drops what is too large for it without saying so.
bool loses_large_segments(int socket);
/// The kernel then takes no more while it holds so many bytes that it has not sent.
void limit_unsent(int socket, std::size_t bytes);

}  // namespace chordd
