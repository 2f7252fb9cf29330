#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "chord/result.hpp"

namespace chordd::cli {

/// A command from chordctl's own command line. It is run without a shell, and ends if chordctl does.
class Program {
 public:
  /// Looks for it as a shell would.
  static chord::Result<Program> find(std::vector<std::string> words);

  /// With the input on its standard input and one more variable, NAME=VALUE, in its environment. Given a
  /// largest output, that is returned; otherwise it goes where chordctl's does. Fails unless it exits with 0.
  chord::Result<std::string> run(std::string_view input, const std::string& variable,
                                 std::optional<std::size_t> largest_output) const;

 private:
  std::string path_;
  std::vector<std::string> words_;
};

}  // namespace chordd::cli
