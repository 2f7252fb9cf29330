// The part of QueueServer that hands jobs out.

#include <algorithm>

#include "services/queues/queue_server.hpp"

namespace chordd {
namespace {

/// One take looks no further for a job that its worker may have.
constexpr std::size_t max_passed_over = 1000;

void hand_out(wire::Taken& answer, const Version& id, const QueueIndex::Job& known, const Record& record) {
  wire::Job& job = *answer.add_jobs();
  job.set_time(id.time);
  job.set_nonce(id.nonce);
  job.set_tries(known.tries);
  job.set_spared(known.spared);
  job.set_priority(known.priority);
  job.set_id(public_id(id, note_in<wire::JobNote>(record.note)));
  job.set_of_batch(known.batch != 0);
  job.set_payload(record.value.view().data(), record.value.size());
}

}  // namespace

Duration QueueServer::lease_of(std::uint32_t milliseconds) {
  return std::clamp<Duration>(std::chrono::milliseconds(milliseconds), 1s, 2h);
}

void QueueServer::on_take(const Caller& caller, const wire::Take& question) {
  serve<wire::Taken>(caller, question, false, [this, caller, question](Queue& queue, bool vouched) {
    answer_take(caller, question, queue, vouched);
  });
}

/// Jobs are handed out whether or not a quorum vouches for the queue. That it is empty is an answer like any
/// other.
void QueueServer::answer_take(const Caller& caller, const wire::Take& question, Queue& queue, bool vouched) {
  queue.roster.hear(question.worker(), env_.now() + lease_of(question.lease_ms()));
  wire::Taken answer = takes_.begin(question.id()) ? take(queue, question) : repeat_take(queue, question);
  answer.set_provisional(!vouched);
  if (!vouched && answer.jobs().empty() && !answer.withheld()) {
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
    job.set_worker(question.worker().id());
  }
  overlay_.rpc.reply(caller, answer, [this, renewal] {
    store_.ask<wire::Settled>(queue_position(renewal.queue()), renewal, env_.now() + overlay_.rpc.rto(),
                              [](const auto&) {});
  });
}

wire::Taken QueueServer::repeat_take(Queue& queue, const wire::Take& question) {
  wire::Taken answer;
  for (const auto& [same, id, tries] : takes_.leases_of(question.id())) {
    const QueueIndex::Job* job = queue.index.find(id);
    const auto record = env_.disk.find(job_key(queue.name, id), true);
    if (job != nullptr && job->tries == tries && job->leased_until != never && record)
      hand_out(answer, id, *job, *record);
  }
  // Its jobs have been given back since, which says nothing of whether the queue is empty.
  answer.set_lapsed(answer.jobs().empty() && !queue.index.ready().empty());
  return answer;
}

wire::Taken QueueServer::take(Queue& queue, const wire::Take& question) {
  wire::Taken answer;
  queue.woken -= std::min<std::size_t>(queue.woken, 1);
  const std::uint64_t worker = question.worker().id();
  const std::size_t most = std::min<std::size_t>(question.most(), queue.roster.allowance(worker, env_.now()));
  const std::size_t begun_at_once = question.most() - std::min(question.most(), question.ahead());
  std::vector<Record> leased;
  std::size_t bytes = 0;
  std::size_t passed_over = 0;
  const auto& ready = queue.index.ready();
  for (auto next = ready.begin(); next != ready.end() && leased.size() < most && bytes < batch_bytes;) {
    const Version id = next->id;
    ++next;
    QueueIndex::Job job = *queue.index.find(id);
    if (job.has_failed && !queue.roster.may_retry(worker, id, env_.now())) {
      if (++passed_over == max_passed_over) break;
      continue;
    }
    // If the worker died before it began this job, that would be the job's end. Nothing overtakes it, so that
    // some worker runs out of jobs and takes it.
    if (leased.size() >= begun_at_once && job.has_one_try_left()) break;
    ++job.tries;
    job.given_back = false;
    job.worker = worker;
    const auto record = rewrite(queue, id, job, lease_of(question.lease_ms()));
    if (!record) continue;
    hand_out(answer, id, job, *record);
    takes_.add({question.id(), id, job.tries});
    bytes += leased.emplace_back(*record).weight();
  }
  if (!leased.empty()) {
    queue.roster.note_handed_out(worker, env_.now());
    // The lease is not waited for. If it is lost, the job is at worst handed out twice.
    writer_.write(leased, [](const auto&) {});
  } else if (worker != 0 && !ready.empty()) {
    answer.set_withheld(true);
  } else {
    add_sleeper(queue, question.sleeper());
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
  auto note = note_in<wire::JobNote>(record->note);
  note.set_tries(job.tries);
  note.set_most_tries(job.most_tries);
  note.set_spared(job.spared);
  note.set_failed(job.has_failed);
  note.set_lease_ms(whole_ms<std::uint32_t>(lease));
  note.clear_provisional();
  note.clear_not_before();
  record->note = note.SerializeAsString();
  // Only just later, so that it can never outrank the job's end, which another owner may have recorded.
  job.version = record->version = {std::max(job.version, record->version).time + 1, id.nonce};
  job.leased_until = lease > Duration::zero() ? env_.now() + lease : never;
  queue.index.set(id, std::move(job));
  return record;
}

}  // namespace chordd
