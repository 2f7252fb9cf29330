#include "node/client/backup_file.hpp"

#include <istream>
#include <ostream>

#include "core/digest.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::string_view backup_magic = "chordd-store ";
constexpr std::uint64_t backup_format = 1;
constexpr std::size_t max_first_line = 32;
constexpr std::size_t length_bytes = 4;
constexpr std::size_t checksum_bytes = 16;

std::string chained(const std::string& checksum, std::string_view content) {
  return sha256(checksum + std::string(content)).substr(0, checksum_bytes);
}

}  // namespace

BackupWriter::BackupWriter(std::ostream& out) : out_(out) {
  const std::string line = fmt::format("{}{}\n", backup_magic, backup_format);
  checksum_ = chained({}, line);
  out_ << line;
}

Result<void> BackupWriter::add(std::string_view entries) {
  return entries.empty() ? Result<void>() : write_block(entries);
}

Result<void> BackupWriter::finish() {
  return write_block({});
}

Result<void> BackupWriter::write_block(std::string_view content) {
  checksum_ = chained(checksum_, content);
  for (std::size_t left = length_bytes; left > 0; --left)
    out_.put(static_cast<char>(content.size() >> (8 * (left - 1))));
  out_ << content << checksum_ << std::flush;
  return out_ ? Result<void>() : Error{ErrorCode::Failed, "cannot write the backup"};
}

std::optional<std::string> BackupReader::read(std::size_t size) {
  std::string bytes(size, '\0');
  in_.read(bytes.data(), static_cast<std::streamsize>(size));
  offset_ += static_cast<std::uint64_t>(in_.gcount());
  return in_ ? std::optional(std::move(bytes)) : std::nullopt;
}

Result<void> BackupReader::read_first_line() {
  if (!in_) return Error{ErrorCode::Failed, "the backup cannot be read"};
  std::string line;
  while (!line.ends_with('\n') && line.size() < max_first_line && in_) line += read(1).value_or("");
  if (line.empty()) return Error{ErrorCode::Failed, "the backup is empty"};
  if (!in_ && (backup_magic.starts_with(line) || line.starts_with(backup_magic)))
    return Error{ErrorCode::Failed, "the backup is cut short in its first line"};
  const auto format =
      line.starts_with(backup_magic) ? parse_unsigned(trim(line.substr(backup_magic.size()))) : std::nullopt;
  if (!format || *format == 0)
    return Error{ErrorCode::Failed,
                 "this is no backup from 'chordctl store export', or its first line is damaged"};
  if (*format > backup_format)
    return make_error(
        ErrorCode::Failed,
        "the backup is of a later version, {}, and this release reads version {}; upgrade chordd", *format,
        backup_format);
  if (line.ends_with("\r\n"))
    return Error{ErrorCode::Failed,
                 "the backup is damaged: its line breaks were converted; copy it as a binary file"};
  checksum_ = chained({}, line);
  return {};
}

Result<std::string> BackupReader::next() {
  if (const auto begun = checksum_.empty() ? read_first_line() : Result<void>(); !begun) return begun.error();
  const Error damaged =
      make_error(ErrorCode::Failed, "the backup is damaged in the block at byte {}", offset_);
  const std::optional<std::string> length = read(length_bytes);
  std::size_t size = 0;
  for (const char byte : length.value_or("")) size = (size << 8U) | static_cast<unsigned char>(byte);
  if (size > limits::frame) return damaged;
  std::optional<std::string> content = read(size);
  const std::optional<std::string> checksum = read(checksum_bytes);
  if (!checksum)
    return make_error(ErrorCode::Failed,
                      "the backup is cut short, or damaged: it ends at byte {}, in a block", offset_);
  checksum_ = chained(checksum_, *content);
  if (*checksum != checksum_) return damaged;
  if (size == 0 && in_.peek() != std::istream::traits_type::eof())
    return make_error(ErrorCode::Failed, "the backup is damaged: more follows its end at byte {}", offset_);
  return std::move(*content);
}

}  // namespace chordd
