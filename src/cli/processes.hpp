#pragma once

#include <sys/types.h>

#include <utility>
#include <vector>

namespace chordd::cli {

/// Starts a program in a process group of its own, with no signal blocked, and returns an errno. The first
/// descriptor of each pair becomes the second in the program, unless it is negative.
int spawn_in_own_group(pid_t& child, const char* path, char* const* words,
                       const std::vector<std::pair<int, int>>& copies);
/// Of this process, as /proc shows them.
std::vector<pid_t> descendants();
/// How many cores this process may use.
unsigned usable_cores();

}  // namespace chordd::cli
