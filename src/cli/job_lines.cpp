#include "cli/job_lines.hpp"

#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/input.hpp"
#include "cli/stop_signals.hpp"

namespace chordd::cli {
namespace {

constexpr std::string_view byte_order_mark = "\xEF\xBB\xBF";
constexpr std::size_t bytes_at_once = std::size_t{1} << 20U;

}  // namespace

JobLines::JobLines(std::size_t longest, bool doubts_end) : longest_(longest), doubts_end_(doubts_end) {
  if (struct stat input{}; fstat(STDIN_FILENO, &input) == 0 && S_ISREG(input.st_mode))
    file_size_ =
        static_cast<std::uint64_t>(std::max<off_t>(input.st_size - lseek(STDIN_FILENO, 0, SEEK_CUR), 0));
}

chord::Result<void> JobLines::read_more() {
  pending_.erase(0, std::exchange(start_, 0));
  const auto bytes = read_block(STDIN_FILENO, block_);
  if (!bytes) return bytes.error();
  ended_ = bytes->empty();
  if (ended_ && doubts_end_ && file_size_ == 0) {
    // If a signal has come, the process is about to end.
    do {
      std::this_thread::sleep_for(std::chrono::milliseconds(100));
    } while (StopSignals::any_received());
  }
  pending_ += *bytes;
  bytes_read_ += bytes->size();
  if (lines_ == 0 && (pending_.starts_with("\xFF\xFE") || pending_.starts_with("\xFE\xFF")))
    return chord::Error{
        chord::ErrorCode::Failed,
        "the input is UTF-16; save it as UTF-8, or pass it through 'iconv -f utf-16 -t utf-8'"};
  return {};
}

chord::Result<std::vector<std::string>> JobLines::next(std::size_t most) {
  std::vector<std::string> lines;
  for (std::size_t bytes = 0; lines.size() < most && bytes < bytes_at_once;) {
    const std::size_t end = pending_.find('\n', start_);
    const bool whole = end != std::string::npos;
    std::string_view line = std::string_view(pending_).substr(start_, end - start_);
    if (lines_ == 0 && line.starts_with(byte_order_mark)) line.remove_prefix(byte_order_mark.size());
    const bool is_nothing = line.empty();
    if (line.ends_with('\r')) line.remove_suffix(1);
    if (line.size() > longest_ && !lines.empty()) break;
    if (line.size() > longest_)
      return chord::Error{chord::ErrorCode::TooLarge,
                          fmt::format("line {} is too large: the limit is {} bytes (setting limits.message)",
                                      lines_ + 1, longest_)};
    if (!whole && (ended_ ? is_nothing : !lines.empty())) break;
    if (!whole && !ended_) {
      if (const auto read = read_more(); !read) return read.error();
      continue;
    }
    bytes += lines.emplace_back(line).size();
    ++lines_;
    start_ = whole ? end + 1 : pending_.size();
  }
  return lines;
}

double JobLines::share_read() const {
  if (file_size_ == 0) return 0;
  return std::min(
      1.0, static_cast<double>(bytes_read_ - (pending_.size() - start_)) / static_cast<double>(file_size_));
}

}  // namespace chordd::cli
