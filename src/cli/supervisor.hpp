#pragma once

#include <cstdint>
#include <string>

// Commands are run by a supervisor: a second chordctl process, which adopts whatever a command starts. So all
// of that can be found and ended, even after the chordctl that wanted the command has been killed.
namespace chordd::cli {

/// The name under which chordctl starts itself as one. Its arguments are the command's path and words.
inline constexpr const char* supervisor_name = "chord-job";
/// A stream socket. When its other end stops writing, the command is ended.
inline constexpr int supervisor_socket = 3;

/// It is followed by the variables, each ending in a zero byte, and by the input.
struct SupervisorOrder {
  std::uint64_t variables_size = 0;
  std::uint64_t input_size = 0;
  /// Zero: the output goes where chordctl's does.
  std::uint64_t largest_output = 0;
  /// Zero: none.
  std::uint64_t time_limit_ms = 0;
};

/// It is followed by the output, and by the end of the standard error.
struct SupervisorReport {
  enum class Ending : std::uint32_t { Exited, Signalled, NotStarted, TimedOut, TooLarge, Stopped };
  /// What the supervisor does now.
  enum class Next : std::uint32_t { AwaitsOrder, Exits, Lingers };

  Ending ending = Ending::Exited;
  /// The exit status, the signal or the errno.
  std::int32_t number = 0;
  std::uint64_t output_size = 0;
  std::uint32_t errors_size = 0;
  Next next = Next::AwaitsOrder;
};

[[noreturn]] void supervise(char** arguments);

}  // namespace chordd::cli
