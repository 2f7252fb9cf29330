#pragma once

#include <string>
#include <vector>

#include "chord/result.hpp"

namespace chordd::cli {

/// The lines of standard input, however the file was saved: without a byte-order mark, and without the
/// carriage return of a CRLF.
class JobLines {
 public:
  /// With `doubts_end`, it does not take for the end what may only be a Ctrl-C that has ended the input's
  /// writer.
  JobLines(std::size_t longest, bool doubts_end);

  /// At least one, and at most so many or about a mebibyte; none at the end. It blocks only for the first.
  chord::Result<std::vector<std::string>> next(std::size_t most);
  /// How much of the input those have been; zero unless it is a file.
  double share_read() const;

 private:
  chord::Result<void> read_more();

  std::size_t longest_;
  bool doubts_end_;
  std::vector<char> block_;
  std::string pending_;
  /// Where the next line begins in `pending_`.
  std::size_t start_ = 0;
  bool ended_ = false;
  std::uint64_t lines_ = 0;
  std::uint64_t bytes_read_ = 0;
  std::uint64_t file_size_ = 0;
};

}  // namespace chordd::cli
