#pragma once

#include <sys/types.h>

#include <array>
#include <vector>

namespace chordd::cli {

// Both start a process in a group of its own, and return an errno.

/// This very program, with `descriptor` under the number `as`.
int spawn_self(pid_t& child, char* const* words, int descriptor, int as);
/// It has the three standard descriptors given, except those that are negative, and is killed if this process
/// is. This process must have one thread.
int spawn_command(pid_t& child, const char* path, char* const* words, const std::array<int, 3>& standard);

/// Of this process, as /proc shows them.
std::vector<pid_t> descendants();
/// How many cores this process may use.
unsigned usable_cores();

}  // namespace chordd::cli
