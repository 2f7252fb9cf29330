#pragma once

#include "daemon/command_line.hpp"

namespace chordd {

/// Runs the peer and its local API until a signal ends it. Fails only while starting.
Result<void> run_daemon(const CommandLine& command_line, const Settings& settings);

}  // namespace chordd
