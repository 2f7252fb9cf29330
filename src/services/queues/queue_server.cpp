#include "services/queues/queue_server.hpp"

#include <algorithm>

namespace chordd {
namespace {

constexpr std::size_t max_queues = 65'536;
constexpr Duration unloaded_after = 5min;

}  // namespace

QueueServer::QueueServer(Overlay& overlay, RecordsSubsystem& records, RangesSubsystem& ranges,
                         StoreSubsystem& store, PubSubSubsystem& pubsub)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(records.local_store),
      time_(records.version_clock),
      locator_(ranges.locator),
      ranges_(ranges.keeper),
      writer_(store.writer),
      refresh_(store.queue_refresh),
      subscription_registry_(pubsub.registry),
      subscription_client_(pubsub.client),
      store_(store.client),
      arc_timer_(env_.clock, [this] { review_arc(); }) {
  overlay.rpc.serve(this, &QueueServer::on_take);
  overlay.rpc.serve(this, &QueueServer::on_settle);
  store.pages.awaited_queues = [this] { return subscription_registry_.awaited_queues(); };
  local_store_.changed.connect([this](const Record& record, bool erased) { on_record(record, erased); });
  local_store_.failed.connect([this] {
    stale_ = failing_ = true;
    arc_timer_.soon();
  });
  subscription_registry_.worker_added.connect(
      [this](const std::string& name, const std::string& worker) { on_worker(name, worker); });
  overlay.ring.changed.connect([this] {
    if (!queues_.empty() || !local_store_.empty()) arc_timer_.soon();
  });
}

bool QueueServer::answers_for(const Queue& queue) const {
  return overlay_.ring.owns(queue_position(queue.name)) || env_.now() < queue.standing_in_until;
}

void QueueServer::follow(Queue& queue, const Version& id, const Record& record) {
  queue.index.follow(id, record, env_.now(), time_.now());
  if (is_provisional(record.note)) queue.provisional_at = std::max(queue.provisional_at, id.time);
}

void QueueServer::review_arc() {
  if (stale_) {
    stale_ = false;
    queues_.clear();
  }
  std::erase_if(queues_, [&](const auto& entry) { return !answers_for(entry.second); });
  free_takes_if_demoted();
  for (const std::string& name : subscription_registry_.awaited_queues()) load(name);
}

void QueueServer::free_takes_if_demoted() {
  if (!overlay_.ring.member() && queues_.empty()) takes_ = {};
}

QueueServer::Queue* QueueServer::load(const std::string& name) {
  if (const auto found = queues_.find(name); found != queues_.end()) return &found->second;
  if (queues_.size() == max_queues) {
    ++env_.counters.entries_refused;
    return nullptr;
  }
  Queue& queue = queues_.try_emplace(name, env_.clock, [this, name] { tend(name); }).first->second;
  queue.name = name;
  queue.last_used = env_.now();
  for (KeyRange range = queue_keys(name);;) {
    const std::vector<Record> heads = env_.disk.scan(range, heads_per_page, true);
    for (const Record& head : heads) {
      if (const auto job = split_job_key(head.key)) follow(queue, job->second, head);
    }
    if (heads.size() < heads_per_page) break;
    range.from = key_after(heads.back().key);
  }
  for (const std::string& worker : subscription_registry_.names(name, wire::Enrol::WORKER))
    add_sleeper(queue, worker);
  queue.timer.soon();
  return &queue;
}

void QueueServer::add_sleeper(Queue& queue, const std::string& name) {
  if (queue.asleep.size() < limits::recipients && Name::parse(name) && queue.asleep.insert(name).second)
    queue.sleepers.push_back(name);
}

void QueueServer::on_worker(const std::string& name, const std::string& worker) {
  Queue* queue = overlay_.ring.owns(queue_position(name)) ? load(name) : nullptr;
  if (queue == nullptr) return;
  add_sleeper(*queue, worker);
  queue->timer.soon();
}

void QueueServer::on_record(const Record& record, bool erased) {
  failing_ = false;
  const auto job = split_job_key(record.key);
  if (!job) return;
  if (const auto found = queues_.find(job->first); found != queues_.end()) {
    if (erased) {
      found->second.index.erase(job->second);
    } else {
      follow(found->second, job->second, record);
    }
    return found->second.timer.soon();
  }
  const std::string name(job->first);
  if (overlay_.ring.owns(position_of(record.key)) &&
      !subscription_registry_.names(name, wire::Enrol::WORKER).empty())
    load(name);
}

Result<QueueServer::Queue*> QueueServer::open(const std::string& name, bool delegated) {
  const RingId id = queue_position(name);
  if (!delegated && !overlay_.ring.owns(id))
    return Error{ErrorCode::Unreachable, "the queue has another owner by now"};
  // Another peer has heard the renewals meanwhile, so the leases begin anew.
  if (const auto found = queues_.find(name);
      found != queues_.end() && (found->second.delegated || !answers_for(found->second)))
    queues_.erase(found);
  Queue* queue = load(name);
  if (queue == nullptr) return Error{ErrorCode::Overloaded, "too many queues are in use"};
  // Leases are renewed three times in their term, so none runs out here once the owner has taken over.
  if (delegated) queue->standing_in_until = env_.now() + env_.settings.queue_lease / 2;
  queue->last_used = env_.now();
  queue->index.end_delays(env_.now());
  queue->timer.soon();
  return queue;
}

QueueServer::Queue* QueueServer::find(const std::string& name) {
  const auto found = queues_.find(name);
  return found == queues_.end() ? nullptr : &found->second;
}

void QueueServer::tend(const std::string& name) {
  Queue& queue = queues_.at(name);
  const auto& leases = queue.index.leases();
  if (!answers_for(queue) || (leases.empty() && env_.now() - queue.last_used >= unloaded_after &&
                              subscription_registry_.names(name, wire::Enrol::WORKER).empty())) {
    queues_.erase(name);
    free_takes_if_demoted();
    return;
  }
  queue.timer.after(unloaded_after);
  queue.index.end_delays(env_.now());
  if (!queue.index.delays().empty()) queue.timer.by(queue.index.delays().begin()->first);
  if (env_.now() >= queue.roster_due) {
    queue.roster.forget_absent(env_.now());
    queue.roster_due = env_.now() + env_.settings.queue_lease;
  }
  // Without a majority, the workers cannot renew their leases.
  if (writer_.obstacle(queue_position(name))) return queue.timer.after(1s);
  const bool keeps_leases = !queue.delegated && refresh_.stand_in(name) == nullptr;
  while (keeps_leases && !leases.empty() && leases.begin()->first <= env_.now())
    end_lease(queue, Version(leases.begin()->second));
  if (keeps_leases && !leases.empty()) queue.timer.by(leases.begin()->first);
  wake(queue);
}

/// One sleeper for each job, and others if those do not come.
void QueueServer::wake(Queue& queue) {
  if (env_.now() >= queue.woken_until) queue.woken = 0;
  wire::Wake question;
  question.set_queue(queue.name);
  for (; queue.woken < queue.index.ready().size() && !queue.sleepers.empty(); queue.sleepers.pop_front()) {
    queue.asleep.erase(queue.sleepers.front());
    subscription_client_.tell(queue.sleepers.front(), question, [] {});
    ++queue.woken;
    queue.woken_until = env_.now() + overlay_.rpc.rto();
  }
  if (!queue.index.ready().empty() && !queue.sleepers.empty()) queue.timer.by(queue.woken_until);
}

}  // namespace chordd
