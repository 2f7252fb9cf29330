#include "services/records/job_records.hpp"

#include "core/limits.hpp"
#include "core/name.hpp"

namespace chordd {

Record live_record(std::string key, const Version& version, std::string note, std::string value,
                   Duration expires) {
  const std::size_t size = value.size();
  return {std::move(key), version, false, expires, std::move(note), size, Payload(std::move(value))};
}

job::Failure bounded_failure(const job::Failure& failure, const std::string& worker) {
  job::Failure kept = failure_because(failure.reason().substr(0, limits::failure_reason), worker);
  const std::string& output = failure.error_output();
  kept.set_error_output(output.substr(output.size() - std::min(output.size(), limits::failure_output)));
  if (failure.has_exit_status()) kept.set_exit_status(failure.exit_status());
  kept.set_permanent(failure.permanent());
  return kept;
}

job::Failure failure_because(std::string reason, const std::string& worker) {
  job::Failure failure;
  failure.set_reason(std::move(reason));
  if (Name::parse(worker)) failure.set_worker(worker);
  return failure;
}

}  // namespace chordd
