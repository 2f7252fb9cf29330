// The part of QueueServer that ends a job's try: it is finished, given back, or moved to the dead letters.

#include <algorithm>

#include "core/timing.hpp"
#include "services/queues/queue_server.hpp"

namespace chordd {
namespace {

constexpr Duration dead_letter_time = 30s;
/// For which a result that nobody collects is kept.
constexpr Duration result_life = 30 * 24h;
/// Added to the time of a job's ID, it is later than any lease can make the job, however often it is tried.
constexpr std::uint64_t beyond_all_tries = std::uint64_t{1} << 32U;

Version id_of(const wire::Job& job) {
  return {job.time(), job.nonce()};
}

job::Outcome outcome_with(job::Failure failure) {
  job::Outcome outcome;
  *outcome.mutable_failure() = std::move(failure);
  return outcome;
}

}  // namespace

void QueueServer::on_settle(const Caller& caller, const wire::Settle& question) {
  const auto too_large = [](const wire::Job& each) {
    return each.outcome().output().size() > limits::largest_message;
  };
  if (std::cmp_greater(question.jobs_size(), limits::jobs_at_once) ||
      std::ranges::any_of(question.jobs(), too_large)) {
    ++env_.counters.frames_malformed;
    return;
  }
  serve<wire::Settled>(caller, question, false, [this, caller, question](Queue& queue, bool vouched) {
    const Duration lease = lease_of(question.lease_ms());
    queue.roster.hear(question.worker(), env_.now() + lease);
    wire::Settled answer;
    for (int i = 0; i < question.jobs_size(); ++i) {
      const wire::Job& each = question.jobs(i);
      if (vouched && each.of_batch() && queue.index.find(id_of(each)) == nullptr)
        answer.add_withdrawn(static_cast<std::uint32_t>(i));
      if (!renew(queue, each, lease)) continue;
      if (question.verdict() == wire::Settle::UNUSED) release(queue, id_of(each));
      if (question.verdict() != wire::Settle::FAILED) continue;
      fail(queue, id_of(each),
           each.outcome().has_failure() ? bounded_failure(each.outcome().failure(), question.name())
                                        : failure_because("its worker gave no reason", question.name()));
    }
    if (question.verdict() == wire::Settle::FINISHED) return finish(caller, queue, question);
    overlay_.rpc.reply(caller, answer);
  });
}

/// False if that try is over.
bool QueueServer::renew(Queue& queue, const wire::Job& held, Duration lease) {
  const QueueIndex::Job* known = queue.index.find(id_of(held));
  // An owner that has not heard of this try takes the worker's word for it.
  if (known == nullptr || known->tries > held.tries() || (known->tries == held.tries() && known->given_back))
    return false;
  QueueIndex::Job job = *known;
  job.tries = held.tries();
  job.worker = held.worker();
  job.given_back = false;
  job.leased_until = env_.now() + lease;
  queue.index.set(id_of(held), std::move(job));
  return true;
}

void QueueServer::finish(const Caller& caller, Queue& queue, const wire::Settle& question) {
  std::vector<Ending> endings;
  for (const wire::Job& each : question.jobs()) {
    constexpr const char* no_output = "it was taken by a program that returns no output, such as 'queue pop'";
    endings.push_back({id_of(each), each.outcome().has_output()
                                        ? each.outcome()
                                        : outcome_with(failure_because(no_output, question.name()))});
  }
  if (question.ByteSizeLong() > Rpc::large_payload) overlay_.rpc.ignore_repeats(caller);
  remove(queue, endings, [this, caller](const Result<chord::Stored>& stored) {
    wire::Settled answer = stored ? wire::Settled() : refusing<wire::Settled>(stored.error());
    answer.set_provisional(stored.provisional());
    overlay_.rpc.reply(caller, answer);
  });
}

void QueueServer::end_lease(Queue& queue, const Version& id) {
  const QueueIndex::Job& job = *queue.index.find(id);
  if (job.fatal_failure) return bury(queue, id);
  fail(queue, id, failure_because("its worker's peer fell silent", queue.roster.name_of(job.worker)));
}

void QueueServer::release(Queue& queue, const Version& id) {
  QueueIndex::Job job = *queue.index.find(id);
  job.given_back = true;
  // The number of a try is never used twice, so one that does not count raises the limit.
  ++job.spared;
  if (job.most_tries != 0) ++job.most_tries;
  if (const auto record = rewrite(queue, id, job, {})) writer_.write({*record}, [](const auto&) {});
}

void QueueServer::fail(Queue& queue, const Version& id, const job::Failure& failure) {
  QueueIndex::Job job = *queue.index.find(id);
  job.given_back = true;
  // A dead letter has no limit on tries, and nowhere to go.
  if (job.exhausted() || (failure.permanent() && job.most_tries != 0)) {
    job.fatal_failure = std::make_shared<const job::Failure>(failure);
    queue.index.set(id, std::move(job));
    return bury(queue, id);
  }
  job.has_failed = true;
  queue.roster.note_failure(id, job.worker, env_.now());
  const auto record = rewrite(queue, id, job, {});
  if (!record) return;
  // Apart, so that a full store loses only the reason.
  writer_.write({*record}, [](const auto&) {});
  writer_.write({live_record(job_key(failures_annex(queue.name), id), record->version, {},
                             failure.SerializeAsString())},
                [](const auto&) {});
}

/// Moves a job to the dead letters. It stays leased meanwhile, and comes here again if that fails.
void QueueServer::bury(Queue& queue, const Version& id) {
  const auto record = env_.disk.find(job_key(queue.name, id), true);
  if (!record || record->tombstone) return queue.index.erase(id);
  QueueIndex::Job job = *queue.index.find(id);
  // It crosses the ring, and is then copied to two replicas.
  const Duration push_time = dead_letter_time + 4 * timing::on_slowest_link(record->value.size());
  job.leased_until = env_.now() + 2 * push_time;
  queue.index.set(id, job);
  StoreClient::NewJob letter{.payload = record->value.view(), .failure = job.fatal_failure.get()};
  letter.note.set_id(public_id(id, note_in<wire::JobNote>(record->note)));
  letter.note.set_priority(job.priority);
  store_.push_jobs(
      queue.name + std::string(dead_letter_suffix), {letter}, {}, push_time,
      [this, name = queue.name, id, failure = job.fatal_failure](const Result<chord::Stored>& stored) {
        Queue* still = stored ? find(name) : nullptr;
        if (still != nullptr) remove(*still, {{id, outcome_with(*failure)}}, [](const auto&) {});
      });
}

/// Every run of a job gives its result the same key and version, so the first stands.
std::optional<Record> QueueServer::result_of(Queue& queue, const Ending& ending) {
  const QueueIndex::Job* job = queue.index.find(ending.id);
  if (job == nullptr || job->batch == 0 || !ending.outcome) return std::nullopt;
  // A purge must be able to empty a full store.
  if (ending.purged && local_store_.room() < limits::mib) return std::nullopt;
  const auto record = env_.disk.find(job_key(queue.name, ending.id), false);
  if (!record || record->tombstone) return std::nullopt;
  const bool failed = ending.outcome->has_failure();
  wire::ResultNote note;
  note.set_id(public_id(ending.id, note_in<wire::JobNote>(record->note)));
  if (!ending.purged) note.set_digest(job->digest);
  note.set_failed(failed);
  queue.index.note_output(job->batch, ending.outcome->output().size());
  return live_record(result_key(queue.name, job->batch, job->number), ending.id, note.SerializeAsString(),
                     failed ? ending.outcome->failure().SerializeAsString() : ending.outcome->output(),
                     env_.disk.now() + result_life);
}

void QueueServer::remove(Queue& queue, const std::vector<Ending>& endings, Callback<chord::Stored> done,
                         std::vector<Record> more) {
  std::vector<Record> records = std::move(more);
  for (const Ending& ending : endings) {
    const Version& id = ending.id;
    if (id.time >= latest_time - beyond_all_tries) continue;
    const Version end{id.time + beyond_all_tries, id.nonce};
    records.push_back({job_key(queue.name, id), end, true, env_.disk.now()});
    const QueueIndex::Job* known = queue.index.find(id);
    if (known == nullptr) continue;
    if (known->has_failed)
      records.push_back({job_key(failures_annex(queue.name), id), end, true, env_.disk.now()});
    queue.roster.forget_job(id);
    std::optional<Record> result = result_of(queue, ending);
    if (!result) {
      queue.index.erase(id);
      continue;
    }
    records.push_back(std::move(*result));
    // It leaves the index only when its result is on the disk, so that its batch always finds one of the two.
    QueueIndex::Job job = *known;
    job.leased_until = env_.now() + env_.settings.queue_lease;
    queue.index.set(id, std::move(job));
  }
  writer_.write(records, std::move(done));
}

}  // namespace chordd
