#include "services/records/local_store.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::uint64_t tombstone_share = 8;
constexpr std::size_t swept_at_once = 512;
constexpr Duration sweep_pause = 1s;
constexpr Duration refusal_shown = 5min;
constexpr Duration failing_disk_tried = 10s;

std::uint64_t live_weight(const std::optional<Record>& record) {
  return record && !record->tombstone ? record->weight() : 0;
}

/// A job's note changes with each lease, which must work on a full disk too.
bool grows(const std::optional<Record>& old, const Record& record) {
  return !record.tombstone && (!old || old->tombstone || record.size > old->size);
}

}  // namespace

LocalStore::LocalStore(Environment& env, const Self& self)
    : env_(env),
      self_(self),
      usage_(env.disk.measure()),
      committed_usage_(usage_),
      deferred_(env.clock),
      commit_timer_(env.clock, [this] { commit(); }),
      sweep_timer_(env.clock, [this] { sweep(); }),
      retry_timer_(env.clock, [this] {
        if (failing_ && !committing_) begin_commit();
      }) {
  if (!empty()) sweep_timer_.after(sweep_pause);
}

std::uint64_t LocalStore::room() const {
  const std::uint64_t most = env_.settings.store_quota - env_.settings.store_quota / tombstone_share;
  return most - std::min(most, usage_.live);
}

Error LocalStore::full() const {
  return make_error(ErrorCode::Overloaded, "the store is full: {} has reached its store.quota of {}",
                    quote(self_.contact().name.text()), format_size(env_.settings.store_quota));
}

Error LocalStore::refuse_as_full() {
  ++env_.counters.writes_refused;
  full_at_ = env_.now();
  room_when_full_ = room();
  return full();
}

std::optional<Error> LocalStore::recent_refusal() const {
  if (failing_) return last_failure_;
  if (full_at_ > env_.now() - refusal_shown && room() <= room_when_full_) return full();
  return std::nullopt;
}

std::optional<Record> LocalStore::latest(const std::string& key) const {
  for (const Batch* batch : {&staged_, committing_ ? &*committing_ : &staged_}) {
    const auto found = batch->changes.find(key);
    if (found != batch->changes.end())
      return found->second.erase ? std::nullopt : std::optional(found->second.record);
  }
  return env_.disk.find(key, false);
}

Version LocalStore::version(const std::string& key) const {
  return latest(key).value_or(Record()).version;
}

std::uint64_t LocalStore::growth(const std::vector<Record>& records) const {
  std::uint64_t sum = 0;
  for (const Record& record : records) {
    const auto old = latest(record.key);
    if ((!old || old->version < record.version) && grows(old, record))
      sum += record.weight() - std::min(record.weight(), live_weight(old));
  }
  return sum;
}

void LocalStore::write(const std::vector<Record>& records, Callback<void> done) {
  bool refused = false;
  for (const Record& record : records) {
    const auto old = latest(record.key);
    if (env_.disk.trouble() || (old && old->version >= record.version)) continue;
    if (!old && record.tombstone && record.expires + env_.settings.store_remember <= env_.disk.now())
      continue;
    if (grows(old, record) && record.weight() > room() + live_weight(old)) {
      refused = true;
    } else {
      stage(old, {record});
    }
  }
  if (const auto trouble = env_.disk.trouble()) return deferred_.call(std::move(done), *trouble);
  if (refused) return deferred_.call(std::move(done), refuse_as_full());
  // Even what was there already may not be on the disk yet.
  if (!staged_.changes.empty()) return staged_.waiters.push_back(std::move(done));
  if (committing_) {
    committing_->waiters.push_back(std::move(done));
  } else {
    deferred_.call(std::move(done), Result<void>());
  }
}

void LocalStore::keep(const std::string& key, Payload value) {
  const std::size_t size = value.size();
  stage(latest(key), {{.key = key, .size = size, .value = std::move(value)}});
}

void LocalStore::drop(const std::vector<Record>& heads) {
  for (const Record& head : heads) {
    const auto old = latest(head.key);
    if (old && old->version == head.version) stage(old, {*old, true});
  }
}

void LocalStore::stage(const std::optional<Record>& old, RecordBackend::Change change) {
  if (old) usage_.of(*old) -= old->weight();
  if (!change.erase) usage_.of(change.record) += change.record.weight();
  if (change.record.expires != Record::forever) {
    const bool crowded = usage_.tombstones > env_.settings.store_quota / tombstone_share;
    const Duration life =
        change.record.tombstone ? env_.settings.store_remember : change.record.expires - env_.disk.now();
    sweep_timer_.within(crowded ? sweep_pause / 10 : std::max(life, sweep_pause));
  }
  const std::string key = change.record.key;
  staged_.changes.insert_or_assign(key, std::move(change));
  commit_timer_.soon();
}

void LocalStore::commit() {
  if (!committing_ && !staged_.changes.empty()) begin_commit();
}

/// Even without changes the disk is written, which shows whether it works again.
void LocalStore::begin_commit() {
  committing_ = std::exchange(staged_, {});
  std::vector<RecordBackend::Change> changes;
  changes.reserve(committing_->changes.size());
  for (const auto& [key, change] : committing_->changes) changes.push_back(change);
  env_.disk.commit(std::move(changes), [this, usage = usage_](const Result<void>& result) {
    if (result) committed_usage_ = usage;
    on_committed(result);
  });
}

void LocalStore::on_committed(const Result<void>& result) {
  const Batch batch = *std::exchange(committing_, std::nullopt);
  if (failing_ && result) env_.log.info("the disk takes writes again");
  if (!failing_ && !result)
    env_.log.error("{}; writes are refused until it works again", result.error().message);
  failing_ = !result;
  if (!result) {
    // What was staged since was judged against what is now lost.
    const Batch next = std::exchange(staged_, {});
    usage_ = committed_usage_;
    if (!batch.changes.empty()) ++env_.counters.writes_refused;
    retry_timer_.after(failing_disk_tried);
    const Error error =
        make_error(ErrorCode::Failed, "{} {}", quote(self_.contact().name.text()), result.error().message);
    last_failure_ = error;
    failed();
    for (const Batch* each : {&batch, &next}) {
      for (const auto& waiter : each->waiters) waiter(error);
    }
    return;
  }
  commit_timer_.soon();
  for (const auto& [key, change] : batch.changes) {
    if (!staged_.changes.contains(key)) changed(change.record, change.erase);
  }
  for (const auto& waiter : batch.waiters) waiter({});
}

/// An expired record stays as a tombstone, or an older version elsewhere would come back in its place.
void LocalStore::sweep() {
  const Duration now = env_.disk.now();
  const auto sweep_while = [&](bool tombstones, const auto& time_left) {
    const std::vector<Record> records = env_.disk.soonest(tombstones, swept_at_once);
    for (const Record& record : records) {
      if (const Duration left = time_left(record); left > Duration::zero())
        return sweep_timer_.within(std::max(left, sweep_pause));
      const auto old = latest(record.key);
      if (old && old->version == record.version && old->tombstone == tombstones)
        stage(old,
              {tombstones ? *old : Record{record.key, record.version, true, record.expires}, tombstones});
    }
    if (!records.empty()) sweep_timer_.within(failing_ ? sweep_pause : sweep_pause / 50);
  };
  sweep_while(false, [&](const Record& record) { return record.expires - now; });
  sweep_while(true, [&](const Record& record) {
    const bool crowded = usage_.tombstones > env_.settings.store_quota / tombstone_share;
    return crowded ? Duration::zero() : record.expires + env_.settings.store_remember - now;
  });
}

}  // namespace chordd
