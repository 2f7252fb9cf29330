#include "services/store/queue_refresh.hpp"

#include <algorithm>

namespace chordd {
namespace {

constexpr std::size_t copies_remembered = 4096;
constexpr std::size_t marks_per_queue = 8;
constexpr std::size_t max_queues_refreshed = 65'536;
constexpr std::size_t max_awaiting_refresh = 16'384;
constexpr int max_copies_in_a_refresh = 12;
/// For which a holder answers for a queue that does not fit on this disk, before the copy is tried again.
constexpr Duration full_disk_pause = 10s;

}  // namespace

QueueRefresh::QueueRefresh(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                           const RangeTable& table, HolderLocator& locator, const ReadLeases& leases,
                           QuorumReader& reader)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      table_(table),
      locator_(locator),
      leases_(leases),
      reader_(reader),
      copied_(copies_remembered) {
  local_store.failed.connect([this] { copied_ = LruMap<std::string, Marks>(copies_remembered); });
  local_store.changed.connect([this](const Record& record, bool erased) {
    const auto job = erased && !record.tombstone ? split_queue_key(record.key) : std::nullopt;
    if (job) forget_copies(std::string(job->first));
  });
}

/// An owner that is no holder drops the queue when it loses the arc, and may get that back within one tenure.
void QueueRefresh::forget_copies(const std::string& queue) {
  copied_.erase(queue);
  const auto work = work_.find(queue);
  if (work == work_.end()) return;
  work->second.copied.clear();
  work->second.spoiled = true;
}

void QueueRefresh::when_fresh(const std::string& queue, Callback<bool> done) {
  const auto found = work_.find(queue);
  if (found == work_.end() && leases_.sure(queue_position(queue))) return done(true);
  if (found == work_.end() ? work_.size() == max_queues_refreshed
                           : found->second.next.size() == max_awaiting_refresh) {
    ++env_.counters.entries_refused;
    return;
  }
  if (found != work_.end()) return found->second.next.push_back(std::move(done));
  work_.try_emplace(queue, env_.clock, [this, queue] { on_timer(queue); })
      .first->second.next.push_back(std::move(done));
  begin(queue);
}

const Holder* QueueRefresh::stand_in(const std::string& queue) const {
  const auto found = work_.find(queue);
  return found != work_.end() && found->second.slow ? &found->second.source : nullptr;
}

void QueueRefresh::begin(const std::string& queue) {
  Work& work = work_.at(queue);
  work.served = std::exchange(work.next, {});
  work.copied.clear();
  work.copies_begun = 0;
  call_roll(queue);
}

/// Also after each copy, since its source may have handed the range on, and dropped records, while it was
/// read.
void QueueRefresh::call_roll(const std::string& queue) {
  reader_.call_roll(queue_position(queue), [this, queue](const auto& reading) { on_roll(queue, reading); });
}

QueueRefresh::Mark QueueRefresh::mark_of(const std::string& queue, std::uint64_t tenure) const {
  const ReplicaSet* set = table_.at(queue_position(queue)).current();
  return {tenure, set != nullptr ? set->epoch : 0};
}

bool QueueRefresh::has_copied(const std::string& queue, const QuorumReader::Witness& witness) {
  if (work_.at(queue).copied.contains(witness.holder.peer)) return true;
  const ReplicaSet* set = table_.at(queue_position(queue)).current();
  const Marks* marks = copied_.find(queue);
  const bool marked = marks != nullptr && std::ranges::count(*marks, mark_of(queue, witness.tenure)) > 0;
  return witness.tenure != 0 && (marked || (set != nullptr && leases_.copied_under(witness.tenure, *set)));
}

void QueueRefresh::on_roll(const std::string& queue, const Result<QuorumReader::Reading>& reading) {
  if (!reading) return finish(queue, reading.error());
  Work& work = work_.at(queue);
  const std::vector<ReplicaSet>& sets = table_.at(queue_position(queue)).sets;
  if (work.sets != sets) {
    work.sets = sets;
    work.copied.clear();
  }
  for (const QuorumReader::Witness& each : reading->witnesses) {
    if (has_copied(queue, each)) continue;
    if (work.copies_begun++ < max_copies_in_a_refresh) return copy(queue, each);
    return finish(queue, Error{ErrorCode::Unreachable, "the queue's replicas keep changing"});
  }
  finish(queue, reading->vouched);
}

void QueueRefresh::copy(const std::string& queue, const QuorumReader::Witness& witness) {
  const auto done = [this, queue,
                     mark = mark_of(queue, witness.tenure)](const Result<RangeSync::Outcome>& outcome) {
    Work& work = work_.at(queue);
    work.copying.reset();
    work.slow = false;
    work.timer.cancel();
    if (outcome && outcome->incomplete && can_stand_in(queue, work.source)) {
      on_slow(queue);
      return work.timer.after(full_disk_pause);
    }
    if (outcome && outcome->incomplete)
      return finish(
          queue, Error{ErrorCode::Overloaded, "the queue does not fit on its owner's disk; see store.quota"});
    if (outcome && !work.spoiled) {
      work.copied.insert(work.source.peer);
      Marks& marks = copied_.obtain(queue);
      if (marks.size() == marks_per_queue) marks.erase(marks.begin());
      marks.push_back(mark);
    }
    call_roll(queue);
  };
  Work& work = work_.at(queue);
  work.source = witness.holder;
  work.spoiled = false;
  work.copying = RangeSync::start(
      overlay_, local_store_, time_,
      {.partner = locator_.find(witness.holder), .ranges = {queue_keys(queue)}, .pull = true}, done);
  if (can_stand_in(queue, witness.holder)) work.timer.after(1s + overlay_.rpc.rto());
}

bool QueueRefresh::can_stand_in(const std::string& queue, const Holder& holder) const {
  const RingId id = queue_position(queue);
  return overlay_.ring.owns(id) && table_.at(id).lists(holder.peer, holder.disk);
}

void QueueRefresh::on_timer(const std::string& queue) {
  if (work_.at(queue).copying) return on_slow(queue);
  work_.erase(queue);
}

/// Those who wait will ask again, and must not be served a second time later.
void QueueRefresh::on_slow(const std::string& queue) {
  Work& work = work_.at(queue);
  work.slow = true;
  work.served.clear();
  work.next.clear();
}

void QueueRefresh::finish(const std::string& queue, const Result<bool>& outcome) {
  for (const Callback<bool>& done : std::exchange(work_.at(queue).served, {})) done(outcome);
  if (!work_.at(queue).next.empty()) return begin(queue);
  work_.erase(queue);
}

}  // namespace chordd
