#pragma once

#include <functional>
#include <thread>

namespace chordd::cli {

/// While it lives, the first SIGTERM, SIGINT or SIGHUP runs the action on a thread of its own, and a second
/// ends the process. A signal that the process was told to ignore stays ignored. There is one at a time.
class StopSignals {
 public:
  explicit StopSignals(std::function<void(int signal)> on_signal);
  StopSignals(const StopSignals&) = delete;
  StopSignals& operator=(const StopSignals&) = delete;
  ~StopSignals();

  static bool any_received();

 private:
  std::thread thread_;
};

/// Ends the process as that signal would have, so that a shell or systemd sees the cause.
[[noreturn]] void die_of(int signal);

}  // namespace chordd::cli
