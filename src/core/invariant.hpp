#pragma once

#include <stdexcept>
#include <string>

namespace chordd {

/// Ends the peer if the claim is false, in every build: nothing catches what it throws and goes on. It is for
/// faults in this code, and never for what a peer, a file or a user can bring about.
inline void invariant(bool holds, const char* claim) {
  if (!holds) throw std::logic_error(std::string("broken invariant: ") + claim);
}

}  // namespace chordd
