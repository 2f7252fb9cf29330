#pragma once

#include <chrono>
#include <string>
#include <thread>

#include "cli/arguments.hpp"
#include "cli/output.hpp"

namespace chordd::cli {

/// A write that is tried anew may arrive twice, and a slow link may need minutes, so each try is given long.
inline constexpr std::chrono::minutes patience{5};

/// Makes the call again each second for as long as `goes_on` says so of its error, and says each trouble
/// once.
template <class Call, class GoesOn>
auto persist(const Call& call, const GoesOn& goes_on) {
  for (std::string said;; std::this_thread::sleep_for(std::chrono::seconds(1))) {
    auto result = call();
    if (result || !goes_on(result.error())) return result;
    // That the daemon has gone is said once for all calls.
    if (said == result.error().message || result.error().code == chord::ErrorCode::NoDaemon) continue;
    said = result.error().message;
    warn(said + "; will keep trying");
  }
}

}  // namespace chordd::cli
