#include "services/queues/queue_server.hpp"

#include <algorithm>

#include "core/destination.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_queues = 65'536;
constexpr Duration unloaded_after = 5min;
constexpr Duration dead_letter_time = 30s;

Duration lease_of(std::uint32_t milliseconds) {
  return std::clamp<Duration>(std::chrono::milliseconds(milliseconds), 1s, 2h);
}

Version id_of(const wire::Job& job) {
  return {job.time(), job.nonce()};
}

void add_job(wire::Taken& answer, const Version& id, std::uint32_t tries, const Record& record) {
  wire::Job& job = *answer.add_jobs();
  job.set_time(id.time);
  job.set_nonce(id.nonce);
  job.set_tries(tries);
  job.set_payload(record.value.view().data(), record.value.size());
}

}  // namespace

QueueServer::QueueServer(Overlay& overlay, LocalStore& local_store, HolderLocator& locator,
                         RangeKeeper& ranges, QuorumWriter& writer, QueueRefresh& refresh,
                         Replication& replication, SubscriptionRegistry& subscription_registry,
                         SubscriptionClient& subscription_client, StoreClient& store)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      locator_(locator),
      ranges_(ranges),
      writer_(writer),
      refresh_(refresh),
      replication_(replication),
      subscription_registry_(subscription_registry),
      subscription_client_(subscription_client),
      store_(store),
      arc_timer_(env_.clock, [this] { review_arc(); }) {
  overlay.rpc.serve(this, &QueueServer::on_take);
  overlay.rpc.serve(this, &QueueServer::on_settle);
  overlay.rpc.serve(this, &QueueServer::on_ask_count);
  local_store.changed.connect([this](const Record& record, bool erased) { on_record(record, erased); });
  local_store.failed.connect([this] {
    stale_ = failing_ = true;
    arc_timer_.soon();
  });
  subscription_registry.worker_added.connect(
      [this](const std::string& name, const std::string& worker) { on_worker(name, worker); });
  overlay.ring.changed.connect([this] {
    if (!queues_.empty() || !local_store_.empty()) arc_timer_.soon();
  });
}

bool QueueServer::answers_for(const Queue& queue) const {
  return overlay_.ring.owns(queue_position(queue.name)) || env_.now() < queue.standing_in_until;
}

void QueueServer::follow(Queue& queue, const Version& id, const Record& record) {
  queue.index.follow(id, record, env_.now());
  if (is_provisional(record.note)) queue.provisional_at = std::max(queue.provisional_at, id.time);
}

void QueueServer::review_arc() {
  if (stale_) {
    stale_ = false;
    queues_.clear();
  }
  std::erase_if(queues_, [&](const auto& entry) { return !answers_for(entry.second); });
  for (const std::string& name : subscription_registry_.awaited_queues()) load(name);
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

template <class Answer, class Question>
void QueueServer::serve(const Caller& caller, const Question& question, bool stale,
                        const std::function<void(Queue&, bool)>& action) {
  const std::string& name = question.queue();
  if (!check_queue(name)) {
    ++env_.counters.frames_malformed;
    return;
  }
  const auto act = [this, caller, name, action, delegated = question.delegated(),
                    stale](const Result<bool>& vouched) {
    const RingId id = queue_position(name);
    const std::optional<Error> obstacle = vouched ? writer_.obstacle(id) : vouched.error();
    if (obstacle && (!vouched || !stale)) return overlay_.rpc.reply(caller, refusing<Answer>(*obstacle));
    Result<Queue*> queue = open(name, delegated);
    // Whether to go on without a quorum is for the owner to decide, once it has surveyed its arc.
    if (queue && !*vouched && (delegated || !ranges_.surveyed()))
      queue = Error{ErrorCode::Unreachable, "no majority of replicas answers yet; the ring may be mending"};
    if (!queue) return overlay_.rpc.reply(caller, refusing<Answer>(queue.error()));
    // One holder of two can vouch that nothing safe is missing, but not that a provisional push will last.
    const bool unmerged = ranges_.lacks_majority(id) && ranges_.awaits_merge(id, (*queue)->provisional_at);
    action(**queue, *vouched && !unmerged && !obstacle);
  };
  if (question.delegated()) return refresh_.when_fresh(name, act);
  ranges_.when_ready(queue_position(name), RangeKeeper::Need::Read, [=, this] {
    if (const Holder* holder = refresh_.stand_in(name)) return delegate<Answer>(caller, question, *holder);
    if (ranges_.rule(queue_position(name)) != RangeKeeper::Rule::Recorded) return act(true);
    refresh_.when_fresh(name, act);
  });
}

template <class Answer, class Question>
void QueueServer::delegate(const Caller& caller, Question question, const Holder& holder) {
  if (Queue* queue = load(question.queue())) queue->delegated = true;
  question.set_delegated(true);
  overlay_.rpc.ignore_repeats(caller);
  const Rpc::Addressee addressee = locator_.find(holder);
  overlay_.rpc.ask<Answer>(
      addressee, question, locator_.timeout(addressee, batch_bytes),
      [this, caller, question](const Result<Answer>& answer) {
        send_answer(
            caller, question,
            answer ? *answer
                   : refusing<Answer>({ErrorCode::Unreachable, "a replica of the queue does not answer"}));
      });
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
  queue->timer.soon();
  return queue;
}

void QueueServer::on_ask_count(const Caller& caller, const wire::AskCount& question) {
  serve<wire::Count>(caller, question, question.consistency() == wire::STALE,
                     [this, caller, question](const Queue& queue, bool vouched) {
                       const RingId id = queue_position(queue.name);
                       // A provisional push reads back in the count.
                       const auto refusal =
                           vouched ? std::nullopt
                                   : ranges_.refusal(id, from_wire(question.consistency()),
                                                     ranges_.awaits_merge(id, queue.provisional_at));
                       if (refusal) return overlay_.rpc.reply(caller, refusing<wire::Count>(*refusal));
                       if (!vouched) ++env_.counters.reads_provisional;
                       wire::Count answer;
                       answer.set_ready(queue.index.ready().size());
                       answer.set_leased(queue.index.leases().size());
                       answer.set_copies(writer_.copies());
                       answer.set_provisional(!vouched);
                       overlay_.rpc.reply(caller, answer);
                     });
}

void QueueServer::on_take(const Caller& caller, const wire::Take& question) {
  serve<wire::Taken>(caller, question, false, [this, caller, question](Queue& queue, bool vouched) {
    answer_take(caller, question, queue, vouched);
  });
}

/// Jobs are handed out whether or not a quorum vouches for the queue. That it is empty is an answer like any
/// other.
void QueueServer::answer_take(const Caller& caller, const wire::Take& question, Queue& queue, bool vouched) {
  wire::Taken answer = take(queue, question);
  answer.set_provisional(!vouched);
  if (!vouched && answer.jobs().empty()) {
    // So that it gets jobs, and not this answer again, if it is repeated once the majority is back.
    takes_.forget(question.id());
    if (const auto refusal = ranges_.refusal(queue_position(queue.name), chord::Consistency::Usual, false))
      *(question.sleeper().empty() ? answer.mutable_refusal() : answer.mutable_doubt()) =
          to_refusal(*refusal);
  }
  if (!failing_ || answer.jobs().empty()) return send_answer(caller, question, answer);
  // Without its lease and its end on the disk, one job would be handed out for ever.
  local_store_.write({}, [this, caller, question, answer](const Result<void>& written) {
    send_answer(caller, question, written ? answer : refusing<wire::Taken>(written.error()));
  });
}

/// A worker renews its leases only once it has the jobs, so until then that is done for it.
void QueueServer::send_answer(const Caller& caller, const wire::Take& question, const wire::Taken& answer) {
  if (answer.ByteSizeLong() <= Rpc::large_payload) return overlay_.rpc.reply(caller, answer);
  wire::Settle renewal;
  renewal.set_queue(question.queue());
  renewal.set_lease_ms(question.lease_ms());
  for (const wire::Job& each : answer.jobs()) {
    wire::Job& job = *renewal.add_jobs();
    job.set_time(each.time());
    job.set_nonce(each.nonce());
    job.set_tries(each.tries());
  }
  overlay_.rpc.reply(caller, answer, [this, renewal] {
    store_.ask<wire::Written>(queue_position(renewal.queue()), renewal, env_.now() + overlay_.rpc.rto(),
                              [](const auto&) {});
  });
}

wire::Taken QueueServer::take(Queue& queue, const wire::Take& question) {
  wire::Taken answer;
  if (!takes_.begin(question.id())) {
    for (const auto& [same, id, tries] : takes_.leases_of(question.id())) {
      const QueueIndex::Job* job = queue.index.find(id);
      const auto record = env_.disk.find(job_key(queue.name, id), true);
      if (job != nullptr && job->tries == tries && job->leased_until != never && record)
        add_job(answer, id, tries, *record);
    }
    // Its jobs have been given back since, which says nothing of whether the queue is empty.
    answer.set_lapsed(answer.jobs().empty() && !queue.index.ready().empty());
    return answer;
  }
  queue.woken -= std::min<std::size_t>(queue.woken, 1);
  // The lease is not waited for. If it is lost, the job is at worst handed out twice.
  std::vector<Record> leased;
  const std::size_t most = std::min<std::size_t>(question.most(), limits::jobs_at_once);
  for (std::size_t bytes = 0; !queue.index.ready().empty() && leased.size() < most && bytes < batch_bytes;) {
    const Version id = *queue.index.ready().begin();
    QueueIndex::Job job = *queue.index.find(id);
    ++job.tries;
    job.given_back = false;
    const auto record = rewrite(queue, id, job, lease_of(question.lease_ms()));
    if (!record) continue;
    add_job(answer, id, job.tries, *record);
    takes_.add({question.id(), id, job.tries});
    bytes += leased.emplace_back(*record).weight();
  }
  if (leased.empty()) {
    add_sleeper(queue, question.sleeper());
  } else {
    writer_.write(leased, [](const auto&) {});
  }
  return answer;
}

/// Puts the job into the index as given, and returns the record that says so; none if it has gone.
std::optional<Record> QueueServer::rewrite(Queue& queue, const Version& id, QueueIndex::Job job,
                                           Duration lease) {
  auto record = env_.disk.find(job_key(queue.name, id), true);
  if (!record || record->tombstone || local_store_.is_tombstone(record->key)) {
    queue.index.erase(id);
    return std::nullopt;
  }
  wire::JobNote note;
  note.set_tries(job.tries);
  note.set_most_tries(job.most_tries);
  note.set_lease_ms(whole_ms<std::uint32_t>(lease));
  record->note = note.SerializeAsString();
  // Only just later, so that it can never outrank the job's end, which another owner may have recorded.
  job.version = record->version = {std::max(job.version, record->version).time + 1, id.nonce};
  job.leased_until = lease > Duration::zero() ? env_.now() + lease : never;
  queue.index.set(id, job);
  return record;
}

void QueueServer::on_settle(const Caller& caller, const wire::Settle& question) {
  if (static_cast<std::size_t>(question.jobs_size()) > limits::jobs_at_once) {
    ++env_.counters.frames_malformed;
    return;
  }
  serve<wire::Written>(caller, question, false, [this, caller, question](Queue& queue, bool /*vouched*/) {
    std::vector<Version> ids;
    for (const wire::Job& each : question.jobs()) {
      ids.push_back(id_of(each));
      const QueueIndex::Job* known = queue.index.find(id_of(each));
      // An owner that has not heard of this try takes the worker's word for it.
      if (known == nullptr || known->tries > each.tries() ||
          (known->tries == each.tries() && known->given_back))
        continue;
      QueueIndex::Job job = *known;
      job.tries = each.tries();
      job.given_back = false;
      job.leased_until = env_.now() + lease_of(question.lease_ms());
      queue.index.set(id_of(each), job);
      if (question.verdict() == wire::Settle::FAILED || question.verdict() == wire::Settle::UNUSED)
        give_back(queue, id_of(each), question.verdict() == wire::Settle::FAILED);
    }
    if (question.verdict() == wire::Settle::FINISHED)
      return remove(queue.name, ids, replication_.answering(caller));
    overlay_.rpc.reply(caller, wire::Written());
  });
}

void QueueServer::give_back(Queue& queue, const Version& id, bool counts) {
  QueueIndex::Job job = *queue.index.find(id);
  job.given_back = true;
  // The number of a try is never used twice, so one that does not count raises the limit.
  if (!counts && job.most_tries != 0) ++job.most_tries;
  if (!job.exhausted()) {
    if (const auto record = rewrite(queue, id, job, {})) writer_.write({*record}, [](const auto&) {});
    return;
  }
  const auto record = env_.disk.find(job_key(queue.name, id), true);
  if (!record || record->tombstone) return queue.index.erase(id);
  // It stays leased meanwhile, and comes here again if this fails.
  // It crosses the ring, and is then copied to two replicas.
  const Duration push_time = dead_letter_time + 4 * timing::on_slowest_link(record->value.size());
  job.leased_until = env_.now() + 2 * push_time;
  queue.index.set(id, job);
  store_.push(queue.name + std::string(dead_letter_suffix), {record->value.view()}, 0, push_time,
              [this, name = queue.name, id](const Result<chord::Stored>& stored) {
                if (stored && queues_.contains(name)) remove(name, {id}, [](const auto&) {});
              });
}

void QueueServer::remove(const std::string& name, const std::vector<Version>& ids,
                         Callback<chord::Stored> done) {
  const auto queue = queues_.find(name);
  std::vector<Record> records;
  records.reserve(ids.size());
  for (const Version& id : ids) {
    // Later than any lease can make the job, however often it is tried.
    constexpr std::uint64_t beyond_all_tries = std::uint64_t{1} << 32U;
    if (id.time >= latest_time - beyond_all_tries) continue;
    records.push_back({job_key(name, id), {id.time + beyond_all_tries, id.nonce}, true, env_.disk.now()});
    if (queue != queues_.end()) queue->second.index.erase(id);
  }
  writer_.write(records, std::move(done));
}

void QueueServer::tend(const std::string& name) {
  Queue& queue = queues_.at(name);
  const auto& leases = queue.index.leases();
  if (!answers_for(queue) || (leases.empty() && env_.now() - queue.last_used >= unloaded_after &&
                              subscription_registry_.names(name, wire::Enrol::WORKER).empty())) {
    queues_.erase(name);
    return;
  }
  queue.timer.after(unloaded_after);
  // Without a majority, the workers cannot renew their leases.
  if (writer_.obstacle(queue_position(name))) return queue.timer.after(1s);
  const bool keeps_leases = !queue.delegated && refresh_.stand_in(name) == nullptr;
  while (keeps_leases && !leases.empty() && leases.begin()->first <= env_.now())
    give_back(queue, Version(leases.begin()->second), true);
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
