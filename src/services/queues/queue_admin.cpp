#include "services/queues/queue_admin.hpp"

namespace chordd {

QueueAdmin::QueueAdmin(Overlay& overlay, QueueServer& server, VersionClock& time, RangeKeeper& ranges,
                       const QuorumWriter& writer)
    : overlay_(overlay), env_(overlay.env), server_(server), time_(time), ranges_(ranges), writer_(writer) {
  overlay.rpc.serve(this, &QueueAdmin::on_ask_count);
  overlay.rpc.serve(this, &QueueAdmin::on_peek);
  overlay.rpc.serve(this, &QueueAdmin::on_purge);
}

std::optional<Error> QueueAdmin::judge_read(const Queue& queue, bool vouched, wire::Consistency consistency) {
  if (vouched) return std::nullopt;
  const RingId id = queue_position(queue.name);
  // A provisional push reads back.
  auto refusal = ranges_.refusal(id, from_wire(consistency), ranges_.awaits_merge(id, queue.provisional_at));
  if (!refusal) ++env_.counters.reads_provisional;
  return refusal;
}

void QueueAdmin::on_ask_count(const Caller& caller, const wire::AskCount& question) {
  const auto count = [this, caller, question](const Queue& queue, bool vouched) {
    if (const auto refusal = judge_read(queue, vouched, question.consistency()))
      return overlay_.rpc.reply(caller, refusing<wire::Count>(*refusal));
    const WorkerRoster::Headcount headcount = queue.roster.headcount(env_.now());
    wire::Count answer;
    answer.set_ready(queue.index.ready().size());
    answer.set_leased(queue.index.leases().size());
    answer.set_delayed(queue.index.delays().size());
    answer.set_workers(headcount.workers);
    answer.set_slots(headcount.slots);
    answer.set_copies(writer_.copies());
    answer.set_provisional(!vouched);
    overlay_.rpc.reply(caller, answer);
  };
  server_.serve<wire::Count>(caller, question, question.consistency() == wire::STALE, count);
}

void QueueAdmin::on_peek(const Caller& caller, const wire::Peek& question) {
  const auto peek = [this, caller, question](const Queue& queue, bool vouched) {
    if (const auto refusal = judge_read(queue, vouched, question.consistency()))
      return overlay_.rpc.reply(caller, refusing<wire::Peeked>(*refusal));
    wire::Peeked answer;
    *answer.mutable_listing() = list(queue, question.cursor());
    answer.set_provisional(!vouched);
    overlay_.rpc.reply(caller, answer);
  };
  server_.serve<wire::Peeked>(caller, question, question.consistency() == wire::STALE, peek);
}

/// The cursor is the key of the first job to list.
job::Listing QueueAdmin::list(const Queue& queue, const std::string& cursor) const {
  job::Listing listing;
  const auto from = split_job_key(cursor);
  const auto& jobs = queue.index.all();
  std::size_t bytes = 0;
  for (auto each = from ? jobs.lower_bound(from->second) : jobs.begin(); each != jobs.end(); ++each) {
    const auto& [id, known] = *each;
    const std::string key = job_key(queue.name, id);
    if (bytes >= batch_bytes || std::cmp_equal(listing.jobs_size(), limits::jobs_at_once)) {
      listing.set_cursor(key);
      break;
    }
    const auto record = env_.disk.find(key, true);
    if (!record || record->tombstone) continue;
    job::Listing::Job& listed = *listing.add_jobs();
    listed.set_id(public_id(id, note_in<wire::JobNote>(record->note)));
    listed.set_payload(record->value.view().data(), record->value.size());
    listed.set_tries(known.tries - std::min(known.tries, known.spared));
    listed.set_priority(known.priority);
    if (known.leased_until != never) listed.set_state(job::Listing::Job::LEASED);
    if (known.delayed_until != never) {
      listed.set_state(job::Listing::Job::DELAYED);
      listed.set_delay_ms(whole_ms<std::uint64_t>(known.delayed_until - env_.now()));
    }
    const auto failure =
        known.has_failed ? env_.disk.find(job_key(failures_annex(queue.name), id), true) : std::nullopt;
    if (failure && !failure->tombstone && !parse(*listed.mutable_last_failure(), failure->value.view()))
      listed.clear_last_failure();
    bytes += listed.ByteSizeLong();
  }
  return listing;
}

void QueueAdmin::on_purge(const Caller& caller, const wire::Purge& question) {
  server_.serve<wire::Purged>(caller, question, false, [this, caller, question](Queue& queue, bool vouched) {
    purge(caller, question, queue, vouched);
  });
}

void QueueAdmin::purge(const Caller& caller, const wire::Purge& question, Queue& queue, bool vouched) {
  wire::Purged answer;
  const auto& all = queue.index.all();
  answer.set_until(question.until() != 0 || all.empty() ? question.until() : all.rbegin()->first.time);
  std::vector<QueueServer::Ending> endings;
  std::vector<Record> results;
  if (question.batch() == 0) {
    job::Outcome purged;
    *purged.mutable_failure() = failure_because("it was purged from the queue", {});
    for (auto each = all.begin();
         each != all.end() && each->first.time <= answer.until() && endings.size() < limits::jobs_at_once;
         ++each)
      endings.push_back({each->first, purged, true});
  } else {
    const auto& jobs = queue.index.batch(question.batch()).jobs;
    for (auto each = jobs.begin(); each != jobs.end() && endings.size() < limits::jobs_at_once; ++each)
      endings.push_back({each->second});
    const KeyRange keys = queue_keys(results_annex(queue.name, question.batch()));
    for (const Record& each : env_.disk.scan(keys, limits::jobs_at_once, true))
      results.push_back({each.key, {time_.reserve(1, each.version.time), 0}, true, env_.disk.now()});
  }
  answer.set_jobs(endings.size());
  // Only a step that finds nothing shows that nothing is left, which is an answer like any other.
  answer.set_more(!endings.empty() || !results.empty());
  if (const auto refusal = answer.more() ? std::nullopt : judge_read(queue, vouched, wire::USUAL))
    return overlay_.rpc.reply(caller, refusing<wire::Purged>(*refusal));
  overlay_.rpc.ignore_repeats(caller);
  const auto done = [this, caller, answer, vouched,
                     name = queue.name](const Result<chord::Stored>& stored) mutable {
    if (!stored) server_.unload(name);
    answer.set_provisional(!vouched || stored.provisional());
    overlay_.rpc.reply(caller, stored ? answer : refusing<wire::Purged>(stored.error()));
  };
  server_.remove(queue, endings, done, std::move(results));
}

}  // namespace chordd
