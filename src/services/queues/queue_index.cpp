#include "services/queues/queue_index.hpp"

namespace chordd {

const QueueIndex::Job* QueueIndex::find(const Version& id) const {
  const auto found = jobs_.find(id);
  return found == jobs_.end() ? nullptr : &found->second;
}

void QueueIndex::set(const Version& id, const Job& job) {
  const Job copy = job;
  erase(id);
  jobs_[id] = copy;
  if (copy.leased_until == never) {
    ready_.insert(id);
  } else {
    leases_.emplace(copy.leased_until, id);
  }
}

void QueueIndex::erase(const Version& id) {
  const auto old = jobs_.extract(id);
  if (old) {
    if (old.mapped().leased_until == never) {
      ready_.erase(id);
    } else {
      leases_.erase({old.mapped().leased_until, id});
    }
  }
}

void QueueIndex::follow(const Version& id, const Record& record, TimePoint now) {
  if (const Job* known = find(id); known != nullptr && known->version >= record.version) return;
  if (record.tombstone) return erase(id);
  wire::JobNote note;
  if (!parse(note, record.note)) note.Clear();
  const TimePoint until = note.lease_ms() == 0 ? never : now + std::chrono::milliseconds(note.lease_ms());
  set(id, {record.version, note.tries(), note.most_tries(), until});
}

}  // namespace chordd
