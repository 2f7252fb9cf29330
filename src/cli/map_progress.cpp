#include "cli/map_progress.hpp"

#include <fmt/core.h>

#include <cmath>

#include <algorithm>
#include "view/words.hpp"

namespace chordd::cli {
namespace {

/// The rate is that of the latest so many changes, so that it suits jobs of any length.
constexpr std::size_t rate_samples = 100;

}  // namespace

std::string MapProgress::line(const chord::BatchProgress& progress, std::uint64_t failed, double share_read) {
  const auto now = std::chrono::steady_clock::now();
  // Until a worker is there, what is finished was done before this run.
  if (samples_.size() <= 1 && progress.workers == 0) samples_.clear();
  if (samples_.empty() || samples_.back().second != progress.finished)
    samples_.emplace_back(now, progress.finished);
  if (samples_.size() > rate_samples) samples_.pop_front();
  const double seconds = std::chrono::duration<double>(now - samples_.front().first).count();
  const double rate =
      static_cast<double>(progress.finished - samples_.front().second) / std::max(seconds, 1e-3);
  const double total = static_cast<double>(progress.submitted) / (share_read > 0 ? share_read : 1);

  std::string text = fmt::format("{} of {}{:.0f} done", progress.finished,
                                 share_read == 0  ? "at least "
                                 : share_read < 1 ? "about "
                                                  : "",
                                 total);
  if (failed > 0) text += fmt::format(", {} failed", failed);
  text += rate >= 10 ? fmt::format(", {:.0f}/s", rate) : fmt::format(", {:.2g}/s", rate);
  text += ", " + view::counted(progress.workers, "worker");
  if (share_read == 0 || rate == 0 || progress.done) return text;
  const double left = std::ceil((total - static_cast<double>(progress.finished)) / rate);
  return text + ", " + view::duration_text(std::chrono::seconds(std::llround(std::clamp(left, 1.0, 1e9)))) +
         " left";
}

}  // namespace chordd::cli
