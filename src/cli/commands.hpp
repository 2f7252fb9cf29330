#pragma once

#include "cli/arguments.hpp"

// Each command prints its result or its errors, and returns the exit status.
namespace chordd::cli {

int run_status(chord::Node& node, const Arguments& arguments);
int run_peers(chord::Node& node, const Arguments& arguments);
int run_ring(chord::Node& node, const Arguments& arguments);
int run_resolve(chord::Node& node, const Arguments& arguments);
int run_ping(chord::Node& node, const Arguments& arguments);
int run_trace(chord::Node& node, const Arguments& arguments);

/// Also broadcast.
int run_send(chord::Node& node, const Arguments& arguments);

int run_recv(chord::Node& node, const Arguments& arguments);
int run_events(chord::Node& node, const Arguments& arguments);

}  // namespace chordd::cli
