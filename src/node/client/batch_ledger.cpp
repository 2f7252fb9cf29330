#include "node/client/batch_ledger.hpp"

#include <algorithm>

#include "core/limits.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_payload_bytes = 32 * limits::mib;
constexpr std::size_t bytes_per_entry = 128;
/// Enough to keep workers busy, and few enough for another user's jobs to get their turn soon.
constexpr std::uint64_t least_unfinished = 256;
constexpr std::uint64_t unfinished_per_slot = 128;
/// Results that wait in the store behind a slow job must not fill it.
constexpr std::uint64_t max_waiting_output = 64 * limits::mib;
/// So many jobs are queued until the size of an output is known.
constexpr std::uint64_t before_any_output = 128;

}  // namespace

std::size_t BatchLedger::room() const {
  if (input_ended_) return 0;
  // All of it must be in the queue if it is to go on without this program.
  if (named_) return limits::jobs_at_once;
  const std::uint64_t uncollected = submitted_ - collected_;
  const std::uint64_t fitting = mean_output_ == 0 ? before_any_output : max_waiting_output / mean_output_;
  const std::uint64_t most_uncollected = std::max(fitting, 2 * std::uint64_t{slots_} + 1);
  if (payload_bytes_ >= max_payload_bytes || uncollected >= most_uncollected) return 0;
  const std::uint64_t most = std::max(least_unfinished, unfinished_per_slot * slots_);
  const std::uint64_t unfinished = submitted_ - finished_;
  // Not for each job that ends, so that submissions are worth their while.
  return unfinished > most - most / 4
             ? 0
             : std::min<std::uint64_t>(
                   {most - unfinished, most_uncollected - uncollected, limits::jobs_at_once});
}

void BatchLedger::add(const std::string& payload) {
  ++submitted_;
  if (named_ && payload_bytes_ >= max_payload_bytes / 2) return;
  payloads_[submitted_] = payload;
  payload_bytes_ += payload.size() + bytes_per_entry;
}

void BatchLedger::end_input(std::uint64_t total) {
  input_ended_ = true;
  if (submitted_ == 0) submitted_ = total;
}

void BatchLedger::hear(const chord::job::Progress& progress, std::uint64_t submitted) {
  finished_ = std::max(finished_, submitted - std::min(submitted, progress.unfinished()));
  if (progress.mean_output() != 0) mean_output_ = progress.mean_output();
  workers_ = progress.workers();
  slots_ = progress.slots();
  leased_ = progress.leased();
}

chord::job::Collection BatchLedger::collection() {
  // A job's result is of no use before that of the first, and a short question is cheaper.
  const std::size_t most = ordered_ ? limits::jobs_at_once : limits::results_wanted;
  for (; wanted_.size() < most && unasked_ <= submitted_; ++unasked_) wanted_.insert(wanted_.end(), unasked_);
  chord::job::Collection question;
  question.set_in_order(ordered_);
  question.mutable_wanted()->Assign(wanted_.begin(), wanted_.end());
  question.mutable_delivered()->Assign(delivered_.begin(), delivered_.end());
  delivered_.clear();
  return question;
}

bool BatchLedger::deliver(std::uint64_t number, std::size_t output_bytes) {
  if (!awaits(number) || (ordered_ && number != *wanted_.begin())) return false;
  wanted_.erase(number);
  ++collected_;
  finished_ = std::max(finished_, collected_);
  if (mean_output_ == 0) mean_output_ = output_bytes + 1;
  if (!named_) delivered_.push_back(number);
  if (const auto kept = payloads_.extract(number)) payload_bytes_ -= kept.mapped().size() + bytes_per_entry;
  return true;
}

const std::string* BatchLedger::payload(std::uint64_t number) const {
  const auto found = payloads_.find(number);
  return found == payloads_.end() ? nullptr : &found->second;
}

chord::BatchProgress BatchLedger::progress() const {
  return {submitted_, finished_, collected_, workers_, leased_, input_ended_ && collected_ == submitted_};
}

}  // namespace chordd
