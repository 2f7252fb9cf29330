#include "services/queues/batch_server.hpp"

#include <algorithm>

#include "core/digest.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_batch_waiters = 1024;
constexpr Duration longest_collect = 5s;
/// The number under which a batch's total is kept.
constexpr std::uint64_t total_number = 0;
/// It must outlast the results, whose lives begin only when their jobs are done.
constexpr Duration total_life = 365 * 24h;

std::uint32_t payload_digest(std::string_view payload) {
  return static_cast<std::uint32_t>(leading_bits(sha256(payload)) >> 32U);
}

Error other_input(std::string_view difference) {
  return make_error(
      ErrorCode::Failed,
      "a batch of that name is under way with other input ({}); use another name, or remove it with "
      "'chordctl queue purge QUEUE --batch NAME'",
      difference);
}

bool is_sound(const job::Submission& submission) {
  const auto too_large = [](const std::string& each) { return each.size() > limits::largest_message; };
  return submission.batch() != 0 && submission.first() > 0 && submission.first() <= limits::jobs_of_batch &&
         std::cmp_less_equal(submission.jobs_size(), limits::jobs_at_once) &&
         submission.tries() <= limits::tries && std::ranges::none_of(submission.jobs(), too_large);
}

}  // namespace

BatchServer::BatchServer(Overlay& overlay, QueueServer& server, RecordsSubsystem& records,
                         RangeKeeper& ranges, StoreSubsystem& store)
    : overlay_(overlay),
      env_(overlay.env),
      server_(server),
      local_store_(records.local_store),
      time_(records.version_clock),
      ranges_(ranges),
      refresh_(store.queue_refresh),
      writer_(store.writer),
      replication_(store.replication) {
  overlay.rpc.serve(this, &BatchServer::on_submit);
  overlay.rpc.serve(this, &BatchServer::on_collect);
  local_store_.changed.connect([this](const Record& record, bool /*erased*/) { on_record(record); });
}

/// The jobs are brought up to date first. A result is written together with its job's end, so if the one has
/// come by then, so does the other.
template <class Question>
void BatchServer::serve(const Caller& caller, const Question& question, std::uint64_t batch,
                        const std::function<void(Queue&, bool)>& action) {
  server_.serve<wire::BatchProgress>(caller, question, false, [=, this](Queue& queue, bool vouched) {
    if (ranges_.rule(queue_position(queue.name)) != RangeKeeper::Rule::Recorded)
      return action(queue, vouched);
    refresh_.when_fresh(results_annex(queue.name, batch),
                        [=, this, name = queue.name](const Result<bool>& fresh) {
                          if (!fresh) return reply(caller, fresh.error());
                          // Otherwise the question will come again.
                          if (Queue* still = server_.find(name)) action(*still, vouched && *fresh);
                        });
  });
}

std::optional<wire::ResultNote> BatchServer::find_result(const Queue& queue, std::uint64_t batch,
                                                         std::uint64_t number) const {
  const auto record = env_.disk.find(result_key(queue.name, batch, number), false);
  if (!record || record->tombstone) return std::nullopt;
  return note_in<wire::ResultNote>(record->note);
}

job::Progress BatchServer::progress_of(const Queue& queue, std::uint64_t batch) const {
  const QueueIndex::Batch& known = queue.index.batch(batch);
  const WorkerRoster::Headcount headcount = queue.roster.headcount(env_.now());
  job::Progress progress;
  progress.set_unfinished(known.jobs.size());
  progress.set_workers(headcount.workers);
  progress.set_slots(headcount.slots);
  progress.set_leased(queue.index.leases().size());
  if (known.outputs > 0) progress.set_mean_output(1 + known.output_bytes / known.outputs);
  if (const auto end = find_result(queue, batch, total_number)) progress.set_total(end->total());
  return progress;
}

void BatchServer::reply(const Caller& caller, const Result<job::Progress>& progress) {
  if (!progress) return overlay_.rpc.reply(caller, refusing<wire::BatchProgress>(progress.error()));
  wire::BatchProgress answer;
  *answer.mutable_progress() = *progress;
  overlay_.rpc.reply(caller, answer);
}

void BatchServer::on_submit(const Caller& caller, const wire::Submit& question) {
  if (!is_sound(question.submission())) {
    ++env_.counters.frames_malformed;
    return;
  }
  const auto shared = std::make_shared<const wire::Submit>(question);
  const std::uint64_t batch = question.submission().batch();
  const auto submit = [this, caller, shared, batch](const Queue& queue, bool vouched) {
    auto records = new_jobs(queue, shared->submission());
    if (!records) return reply(caller, records.error());
    // That there is no such batch is an answer like any other.
    if (records->empty() && !vouched && shared->submission().first() == 1 &&
        shared->submission().jobs().empty())
      return reply(caller, Error{ErrorCode::Unreachable, "no majority of replicas vouches for the batch"});
    if (records->empty()) return reply(caller, progress_of(queue, batch));
    overlay_.rpc.ignore_repeats(caller);
    replication_.write(std::move(*records), !vouched, false, [=, this](const Result<chord::Stored>& stored) {
      if (!stored) return reply(caller, stored.error());
      const Queue* still = server_.find(shared->queue());
      if (still == nullptr)
        return reply(caller, Error{ErrorCode::Unreachable, "the queue has another owner by now"});
      reply(caller, progress_of(*still, batch));
    });
  };
  if (question.delegated()) return serve(caller, question, batch, submit);
  // It may be the first write of the network.
  const RingId id = queue_position(question.queue());
  ranges_.when_ready(id, RangeKeeper::Need::Write, [=, this] {
    if (const auto error = ranges_.unfounded(id)) return reply(caller, *error);
    serve(caller, *shared, batch, submit);
  });
}

Result<std::vector<Record>> BatchServer::new_jobs(const Queue& queue, const job::Submission& submission) {
  std::vector<Record> records;
  const auto end = find_result(queue, submission.batch(), total_number);
  const std::uint64_t nonce = env_.random.next();
  wire::JobNote note;
  note.set_most_tries(submission.tries());
  note.set_priority(submission.priority());
  note.set_batch(submission.batch());
  for (std::uint64_t number = submission.first(); const std::string& payload : submission.jobs()) {
    note.set_number(number++);
    note.set_digest(payload_digest(payload));
    if (end && note.number() > end->total()) return other_input(fmt::format("it has {} jobs", end->total()));
    std::optional<std::uint32_t> known;
    if (const QueueIndex::Job* job = queue.index.find(note.batch(), note.number())) {
      known = job->digest;
    } else if (const auto result = find_result(queue, note.batch(), note.number())) {
      // A job that was purged has none, and is queued anew.
      if (result->digest() != 0) known = result->digest();
    }
    if (known && *known != note.digest()) return other_input(fmt::format("line {} differs", note.number()));
    if (known) continue;
    // Later than the deletion of a result of an earlier batch of this name.
    const Version deleted = local_store_.version(result_key(queue.name, note.batch(), note.number()));
    const Version id{time_.reserve(1, deleted.time), nonce};
    records.push_back(live_record(job_key(queue.name, id), id, note.SerializeAsString(), payload));
  }
  if (const auto added = submission.last() ? add_end(queue, submission, records) : Result<void>(); !added)
    return added.error();
  return records;
}

/// An input without any job asks for the batch as it is.
Result<void> BatchServer::add_end(const Queue& queue, const job::Submission& submission,
                                  std::vector<Record>& records) {
  const std::uint64_t batch = submission.batch();
  const std::uint64_t total = submission.first() - 1 + static_cast<std::uint64_t>(submission.jobs_size());
  if (const auto end = find_result(queue, batch, total_number)) {
    if (total == 0 || total == end->total()) return {};
    return other_input(fmt::format("it has {} jobs", end->total()));
  }
  const bool goes_on = queue.index.find(batch, total + 1) != nullptr || find_result(queue, batch, total + 1);
  if (goes_on && total == 0)
    return Error{ErrorCode::Failed,
                 "that batch was interrupted before the end of its input; give the input again"};
  if (goes_on) return other_input(fmt::format("it has more than {} jobs", total));
  if (total == 0) return {};
  wire::ResultNote note;
  note.set_total(total);
  const std::string key = result_key(queue.name, batch, total_number);
  records.push_back(live_record(key, {time_.reserve(1, local_store_.version(key).time), 0},
                                note.SerializeAsString(), {}, env_.disk.now() + total_life));
  return {};
}

void BatchServer::on_collect(const Caller& caller, const wire::Collect& question) {
  const job::Collection& collection = question.collection();
  if (std::cmp_greater(std::max(collection.wanted_size(), collection.delivered_size()),
                       limits::results_wanted) ||
      std::ranges::count(collection.wanted(), total_number) > 0) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (waiters_.contains({results_annex(question.queue(), collection.batch()), caller.peer, caller.request}))
    return;
  const Duration wait = std::min<Duration>(std::chrono::milliseconds(collection.wait_ms()), longest_collect);
  collect(caller, question, env_.now() + wait);
}

void BatchServer::collect(const Caller& caller, const wire::Collect& question, TimePoint wait_until) {
  serve(caller, question, question.collection().batch(), [=, this](const Queue& queue, bool vouched) {
    delete_delivered(queue, question.collection());
    const job::Progress progress = gather(queue, question.collection(), vouched);
    const bool has_news = !progress.results().empty() || !progress.missing().empty();
    if (has_news || env_.now() >= wait_until) return reply(caller, progress);
    if (waiters_.size() < max_batch_waiters) return wait(caller, question, wait_until);
    ++env_.counters.entries_refused;
    reply(caller,
          Error{ErrorCode::Unreachable, "too many batches are being collected at the queue's super peer"});
  });
}

job::Progress BatchServer::gather(const Queue& queue, const job::Collection& collection, bool vouched) const {
  job::Progress progress = progress_of(queue, collection.batch());
  std::size_t bytes = 0;
  bool after_gap = false;
  for (const std::uint64_t number : collection.wanted()) {
    const bool unfinished = queue.index.find(collection.batch(), number) != nullptr;
    if (bytes >= batch_bytes || (unfinished && collection.in_order())) break;
    if (unfinished) continue;
    const auto record = env_.disk.find(result_key(queue.name, collection.batch(), number), !after_gap);
    if (!record || record->tombstone) {
      if (vouched && !env_.disk.trouble()) progress.add_missing(number);
      after_gap = collection.in_order();
      continue;
    }
    if (after_gap) continue;
    const auto note = note_in<wire::ResultNote>(record->note);
    job::Result& result = *progress.add_results();
    result.set_number(number);
    result.set_id(note.id());
    if (note.failed()) {
      parse(*result.mutable_outcome()->mutable_failure(), record->value.view());
    } else {
      result.mutable_outcome()->set_output(record->value.view().data(), record->value.size());
    }
    bytes += result.ByteSizeLong();
  }
  return progress;
}

/// Nobody waits for this. What it misses goes when the batch is withdrawn.
void BatchServer::delete_delivered(const Queue& queue, const job::Collection& collection) {
  std::vector<Record> tombstones;
  for (const std::uint64_t number : collection.delivered()) {
    std::string key = result_key(queue.name, collection.batch(), number);
    const Version version = local_store_.version(key);
    if (version != Version())
      tombstones.push_back({std::move(key), {time_.reserve(1, version.time), 0}, true, env_.disk.now()});
  }
  if (!tombstones.empty()) writer_.write(tombstones, [](const auto&) {});
}

void BatchServer::wait(const Caller& caller, const wire::Collect& question, TimePoint until) {
  const WaiterKey key(results_annex(question.queue(), question.collection().batch()), caller.peer,
                      caller.request);
  const auto look_again = [this, key] {
    const auto node = waiters_.extract(key);
    collect(node.mapped().caller, node.mapped().question, node.mapped().until);
  };
  Waiter& waiter = waiters_.try_emplace(key, env_.clock, look_again).first->second;
  waiter.caller = caller;
  waiter.question = question;
  waiter.question.mutable_collection()->clear_delivered();
  waiter.until = until;
  waiter.timer.at(until);
}

void BatchServer::on_record(const Record& record) {
  const auto parts = waiters_.empty() || record.tombstone ? std::nullopt : split_queue_key(record.key);
  if (!parts) return;
  for (auto each = waiters_.lower_bound({std::string(parts->first), PeerId::None, 0});
       each != waiters_.end() && std::get<0>(each->first) == parts->first; ++each)
    each->second.timer.soon();
}

}  // namespace chordd
