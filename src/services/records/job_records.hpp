#pragma once

#include "proto/queue.pb.h"
#include "services/records/records.hpp"

// What the records of jobs, their failures and their results hold.
namespace chordd {

namespace job = chord::job;

/// A note that is malformed counts as empty.
template <class Note>
Note note_in(const std::string& bytes) {
  Note note;
  if (!note.ParseFromString(bytes)) note.Clear();
  return note;
}

/// The ID that users see.
inline std::uint64_t public_id(const Version& id, const wire::JobNote& note) {
  return note.id() != 0 ? note.id() : id.time ^ id.nonce;
}

inline std::string result_key(std::string_view queue, std::uint64_t batch, std::uint64_t number) {
  return job_key(results_annex(queue, batch), {number, 0});
}

Record live_record(std::string key, const Version& version, std::string note, std::string value,
                   Duration expires = Record::forever);
/// Cut to what is kept of it, with the worker's name if that is one.
job::Failure bounded_failure(const job::Failure& failure, const std::string& worker);
job::Failure failure_because(std::string reason, const std::string& worker);

}  // namespace chordd
