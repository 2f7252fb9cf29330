#pragma once

#include "cli/arguments.hpp"
#include "cli/output.hpp"

// What the commands for keys and for queues say of their writes and their answers.
namespace chordd::cli {

inline constexpr const char* maybe_outdated = "no majority of replicas vouches for this answer";

/// Of an answer that there is nothing.
int report_absence(chord::Error error, bool provisional);
/// Of a write. With --json it prints the object, with the copies added.
int conclude(const chord::Result<chord::Stored>& stored, const Arguments& arguments, Json object);

}  // namespace chordd::cli
