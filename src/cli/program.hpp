#pragma once

#include <sys/types.h>

#include <chrono>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "chord/data.hpp"

namespace chordd::cli {

/// A command from chordctl's own command line. It is run without a shell.
struct Program {
  /// Looks for it as a shell would.
  static chord::Result<Program> find(std::vector<std::string> words);

  std::string path;
  std::vector<std::string> words;
};

/// Runs a program, once at a time, under a supervisor that ends it if chordctl goes.
class Runner {
 public:
  struct Order {
    std::string_view input;
    /// Each is NAME=VALUE.
    std::vector<std::string> variables;
    /// Zero: the output goes where chordctl's does.
    std::size_t largest_output = 0;
    std::chrono::milliseconds time_limit{};
  };

  struct Outcome {
    std::string output;
    std::optional<chord::JobFailure> failure;
    /// It was ended from outside, so it has neither succeeded nor failed.
    bool stopped = false;
  };

  explicit Runner(const Program& program) : program_(program) {}
  Runner(const Runner&) = delete;
  Runner& operator=(const Runner&) = delete;
  ~Runner() { dismiss(); }

  /// Unless the program has succeeded, nothing of it is left when this returns.
  Outcome run(const Order& order);
  /// From any thread. It ends the run that is under way, and later ones until `resume`.
  void stop();
  void resume();

 private:
  /// Returns an errno.
  int start_supervisor();
  void dismiss();

  const Program& program_;
  /// For the next two.
  std::mutex mutex_;
  int socket_ = -1;
  bool stopped_ = false;
  /// The present one, and those that have not been seen to exit.
  std::vector<pid_t> supervisors_;
};

}  // namespace chordd::cli
