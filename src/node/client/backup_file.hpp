#pragma once

#include <iosfwd>
#include <optional>
#include <string>

#include "core/result.hpp"

// The file of `chordctl store export`; docs/operations.md describes its format.
namespace chordd {

class BackupWriter {
 public:
  /// Writes the first line.
  explicit BackupWriter(std::ostream& out);

  /// A serialised chord.backup.Entries. An empty one is left out.
  Result<void> add(std::string_view entries);
  /// Without this the file is one that is cut short.
  Result<void> finish();

 private:
  Result<void> write_block(std::string_view content);

  std::ostream& out_;
  /// Of everything so far, so that a block that is missing or out of place shows too.
  std::string checksum_;
};

class BackupReader {
 public:
  explicit BackupReader(std::istream& in) : in_(in) {}

  /// The next serialised chord.backup.Entries, once its checksum is found right; empty at the proper end.
  Result<std::string> next();

 private:
  Result<void> read_first_line();
  std::optional<std::string> read(std::size_t size);

  std::istream& in_;
  /// Empty until the first line has been read.
  std::string checksum_;
  std::uint64_t offset_ = 0;
};

}  // namespace chordd
