#pragma once

namespace chordd::cli {

/// Whether the pipe on standard output is read by a process that is not an ancestor of this one, as in a
/// shell's pipeline. Only an ancestor can be waiting for this process to end before it reads. False if /proc
/// does not tell.
bool feeds_a_pipeline();

}  // namespace chordd::cli
