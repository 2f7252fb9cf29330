#include "services/store/replication.hpp"

#include <algorithm>

namespace chordd {
namespace {

/// The ring time is put forward to a restored job's, so that later pushes go behind it. It must not run out.
constexpr auto furthest_restored = static_cast<std::uint64_t>(Duration(std::chrono::years(100)).count());

/// A version that is older would lose to earlier writes on the other side of a partition.
constexpr auto furthest_behind = static_cast<std::uint64_t>(Duration(2s).count());

bool is_repeated(const Caller& caller, const wire::AskTicket& question) {
  return caller.attempt > 0 || question.again();
}

}  // namespace

using chord::Consistency;
using Rule = RangeKeeper::Rule;

Replication::Replication(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                         const QuorumGuard& quorum_guard, RangeKeeper& keeper, const ReadLeases& leases,
                         QuorumReader& reader, QuorumWriter& writer, QueueRefresh& refresh, StorePages& pages)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      quorum_guard_(quorum_guard),
      keeper_(keeper),
      leases_(leases),
      reader_(reader),
      renewer_(overlay, leases, reader),
      writer_(writer),
      refresh_(refresh),
      pages_(pages) {
  overlay.rpc.serve(this, &Replication::on_ask_ticket);
  overlay.rpc.serve(this, &Replication::on_write);
  overlay.rpc.serve(this, &Replication::on_read);
  overlay.ring.changed.connect([this] {
    if (!overlay_.ring.member()) proposals_ = decltype(proposals_)(proposals_remembered);
  });
  overlay.ring.entered.connect([this] { remembers_since_ = env_.now(); });
  overlay.ring.arc_moved.connect([this](RingId old_start) {
    if (!between(overlay_.ring.arc_start(), old_start, overlay_.self.ring_id()))
      remembers_since_ = env_.now();
  });
}

Callback<chord::Stored> Replication::answering(const Caller& caller) {
  return [this, caller](const Result<chord::Stored>& stored) {
    wire::Written answer = stored ? wire::Written() : refusing<wire::Written>(stored.error());
    if (stored) answer.set_copies(stored->copies);
    answer.set_provisional(stored.provisional());
    overlay_.rpc.reply(caller, answer);
  };
}

void Replication::on_ask_ticket(const Caller& caller, const wire::AskTicket& question) {
  if (!is_record_key(question.key()) || question.count() > limits::jobs_at_once) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (!split_job_key(question.key())) renewer_.note_use();
  read_version(caller, question);
}

void Replication::read_version(const Caller& caller, const wire::AskTicket& question) {
  const std::string& key = question.key();
  keeper_.when_ready(position_of(key), RangeKeeper::Need::Write, [=, this] {
    if (const auto error = keeper_.unfounded(position_of(key)))
      return overlay_.rpc.reply(caller, refusing<wire::Ticket>(*error));
    // A job replaces no record, so its version has none to exceed.
    if (split_job_key(key) || leases_.sure(position_of(key)))
      return give_ticket(caller, question, QuorumReader::Reading{true});
    reader_.read_page({key, key_after(key)}, position_of(key), false, false,
                      [=, this](const auto& reading) { give_ticket(caller, question, reading); });
  });
}

void Replication::give_ticket(const Caller& caller, const wire::AskTicket& question,
                              const Result<QuorumReader::Reading>& reading) {
  const RingId id = position_of(question.key());
  std::optional<Error> error = reading ? writer_.obstacle(id) : reading.error();
  if (!error && (!reading->vouched || keeper_.lacks_majority(id)))
    error = keeper_.refusal(id, question.strict() ? Consistency::Strict : Consistency::Usual, true);
  if (error) return overlay_.rpc.reply(caller, refusing<wire::Ticket>(*error));
  std::uint64_t latest = local_store_.version(question.key()).time;
  for (const wire::Record& each : reading->merged.records()) latest = std::max(latest, each.time());
  wire::Ticket ticket;
  // A limited member is not trusted with the ring time.
  if (question.has_record() && !overlay_.roster.is_limited(caller.peer)) {
    // Only a survey tells a new owner whether the one that may have written this record has failed.
    if (is_repeated(caller, question) && question.record().time() < latest && !keeper_.surveyed())
      return keeper_.when_ready(id, RangeKeeper::Need::Findings,
                                [=, this] { read_version(caller, question); });
    const Proposal proposal = judge_proposal(caller, question, latest, reading->vouched);
    if (proposal == Proposal::Accepted) return write_at_once(caller, question, !reading->vouched);
    ticket.set_superseded(latest >= question.record().time());
    ticket.set_in_doubt(proposal == Proposal::InDoubt);
  }
  ticket.set_time(time_.reserve(question.count(), latest));
  ticket.set_provisional(!reading->vouched);
  ticket.set_schedules(true);
  overlay_.rpc.reply(caller, ticket);
}

/// A record that is written again under a second version could undo a write that has followed it.
Replication::Proposal Replication::judge_proposal(const Caller& caller, const wire::AskTicket& question,
                                                  std::uint64_t latest, bool vouched) {
  const RingId id = position_of(question.key());
  const Version version = version_of(question.record());
  if (const auto* earlier = proposals_.find({caller.peer, version.nonce})) return earlier->first;
  const TimePoint now = env_.now();
  const std::uint64_t age = time_.peek() - std::min(time_.peek(), version.time);
  const TimePoint first_asked = now - Duration(age + furthest_behind);
  const bool may_have_been_written = is_repeated(caller, question) && first_asked <= remembers_since_;
  const bool is_latest = vouched && version.time > latest && age <= furthest_behind &&
                         keeper_.rule(id) == Rule::Recorded && !keeper_.lacks_majority(id);
  Proposal proposal = Proposal::Declined;
  if (is_latest || (may_have_been_written && version.time == latest)) proposal = Proposal::Accepted;
  // An owner that has handed over in good order has answered what it accepted, and a move must fail no write.
  const bool holder_failed =
      keeper_.last_missed_holder() >= first_asked || (keeper_.surveyed() && !keeper_.awaited(id).empty());
  if (may_have_been_written && version.time < latest && holder_failed) proposal = Proposal::InDoubt;
  if (proposals_.size() == proposals_remembered)
    remembers_since_ = std::max(remembers_since_, std::prev(proposals_.end())->second.second);
  proposals_.obtain({caller.peer, version.nonce}) = {proposal, now};
  return proposal;
}

void Replication::write_at_once(const Caller& caller, const wire::AskTicket& question, bool doubtful) {
  WireRecords one;
  *one.Add() = question.record();
  auto records = decode_records(one, env_.disk.now());
  if (!records || records->front().key != question.key()) {
    ++env_.counters.frames_malformed;
    return;
  }
  time_.observe(question.record().time());
  write(std::move(*records), doubtful, question.strict(),
        [this, caller](const Result<chord::Stored>& stored) {
          wire::Ticket ticket = stored ? wire::Ticket() : refusing<wire::Ticket>(stored.error());
          ticket.set_time(time_.now());
          if (stored) ticket.mutable_written()->set_copies(stored->copies);
          if (stored) ticket.mutable_written()->set_provisional(stored.provisional());
          overlay_.rpc.reply(caller, ticket);
        });
}

void Replication::on_write(const Caller& caller, const wire::Write& question) {
  auto records = decode_records(question.records(), env_.disk.now());
  if (!records) ++env_.counters.frames_malformed;
  const auto own = [&](const Record& each) { return overlay_.ring.owns(position_of(each.key)); };
  if (!records || records->empty() || !own(records->front())) return;
  if (!std::ranges::all_of(*records, own))
    return answering(caller)(Error{ErrorCode::Unreachable, "the records have more than one owner by now"});
  // Or it could write a version that none can follow. A new owner's time catches up with an honest ticket.
  const auto ahead = [&](const Record& each) { return each.version.time > time_.peek(); };
  if (overlay_.roster.is_limited(caller.peer) && std::ranges::any_of(*records, ahead))
    return answering(caller)(
        Error{ErrorCode::Unreachable, "the write is dated ahead of this network's time"});
  const RingId id = position_of(records->front().key);
  const auto at_one_id = [&](const Record& each) { return position_of(each.key) == id; };
  const bool large = question.ByteSizeLong() > Rpc::large_payload;
  if (question.purpose() == wire::Write::HAND_BACK || !std::ranges::all_of(*records, at_one_id)) {
    if (large) overlay_.rpc.ignore_repeats(caller);
    return writer_.take_back(*records, answering(caller));
  }
  const auto job =
      question.purpose() == wire::Write::RESTORE ? split_queue_key(records->front().key) : std::nullopt;
  const std::string restored_queue(job ? job->first : "");
  keeper_.when_ready(id, RangeKeeper::Need::Write,
                     [this, caller, id, large, restored_queue, records = std::move(*records),
                      doubtful = question.provisional(), strict = question.strict()] {
                       if (const auto error = keeper_.unfounded(id)) return answering(caller)(*error);
                       if (!restored_queue.empty()) return restore(caller, restored_queue, records);
                       if (large) overlay_.rpc.ignore_repeats(caller);
                       write(records, doubtful, strict, answering(caller));
                     });
}

/// A provisional write is noted as such in its records, so that it can be read back while others cannot.
void Replication::write(std::vector<Record> records, bool doubtful, bool strict,
                        const Callback<chord::Stored>& done) {
  const RingId id = position_of(records.front().key);
  const bool noted = doubtful || keeper_.lacks_majority(id);
  if (noted && strict) return done(keeper_.refusal(id, Consistency::Strict, true).value());
  if (noted) {
    std::ranges::for_each(records, note_provisional);
    keeper_.note_provisional_write(id);
  }
  writer_.write(records, [=, this](const Result<chord::Stored>& stored) {
    if (!stored || (!stored.provisional() && !doubtful)) return done(stored);
    if (!noted) return write(records, true, strict, done);
    ++env_.counters.writes_provisional;
    done(Result<chord::Stored>(*stored).marked());
  });
}

/// A job that is in the queue stays as it is. One that was finished comes back, in its old place, under
/// another ID.
void Replication::restore(const Caller& caller, const std::string& queue, std::vector<Record> records) {
  refresh_.when_fresh(queue, [=, this](const Result<bool>& vouched) mutable {
    // Not before, since a slow refresh drops those who wait, and counts on their asking again.
    overlay_.rpc.ignore_repeats(caller);
    const Callback<chord::Stored> done = answering(caller);
    if (!vouched) return done(vouched.error());
    const auto far_ahead = [&](const Record& each) {
      return each.version.time > time_.peek() + furthest_restored;
    };
    if (std::ranges::any_of(records, far_ahead))
      return done(
          Error{ErrorCode::Failed, "a job is dated more than a century ahead of this network's time"});
    for (Record& each : records) {
      time_.observe(each.version.time);
      for (each.key = job_key(queue, each.version); local_store_.is_tombstone(each.key);
           each.key = job_key(queue, each.version))
        ++each.version.nonce;
    }
    write(std::move(records), !*vouched, false, done);
  });
}

void Replication::on_read(const Caller& caller, const wire::Read& question) {
  if (!is_record_key(question.key())) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (question.has_page()) return pages_.on_read(caller, question);
  renewer_.note_use();
  keeper_.when_ready(position_of(question.key()), RangeKeeper::Need::Read,
                     [this, caller, key = question.key(), consistency = from_wire(question.consistency())] {
                       read(caller, key, consistency);
                     });
}

void Replication::read(const Caller& caller, const std::string& key, Consistency consistency) {
  const auto answer = [=, this](Result<QuorumReader::Reading> reading) {
    const Result<wire::Records> judged =
        reading ? judge(key, consistency, std::move(*reading)) : reading.error();
    if (!judged) return overlay_.rpc.reply(caller, refusing<wire::Records>(judged.error()));
    overlay_.rpc.reply(caller, *judged);
  };
  const bool sure = leases_.sure(position_of(key)) && keeper_.rule(position_of(key)) == Rule::Recorded;
  const auto own = sure || consistency == Consistency::Stale ? env_.disk.find(key, true) : std::nullopt;
  if (env_.disk.trouble() || (!sure && !own)) {
    overlay_.rpc.ignore_repeats(caller);
    return reader_.read_key(key, answer);
  }
  QuorumReader::Reading reading{sure};
  if (own) encode_record(*own, env_.disk.now(), *reading.merged.add_records());
  answer(std::move(reading));
}

Result<wire::Records> Replication::judge(const std::string& key, Consistency consistency,
                                         QuorumReader::Reading reading) {
  const RingId id = position_of(key);
  wire::Records& answer = reading.merged;
  if (keeper_.rule(id) == Rule::FirstRelease && !reading.vouched && consistency != Consistency::Stale) {
    const std::optional<Error> obstacle = writer_.obstacle(id);
    if (writer_.copies() > 1) return Error{ErrorCode::Unreachable, "no second replica answers"};
    if (obstacle && !quorum_guard_.holds_everything()) return *obstacle;
    return std::move(answer);
  }
  // One holder of two can vouch that nothing safe is missing, but not that a provisional write will last.
  const bool noted = !answer.records().empty() && is_provisional(answer.records(0).note()) &&
                     keeper_.awaits_merge(id, answer.records(0).time());
  if (reading.vouched && !(noted && keeper_.lacks_majority(id))) return std::move(answer);
  if (const auto refusal = keeper_.refusal(id, consistency, noted)) return *refusal;
  ++env_.counters.reads_provisional;
  answer.set_provisional(true);
  return std::move(answer);
}

}  // namespace chordd
