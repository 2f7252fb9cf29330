#include "services/store/store_client.hpp"

#include <algorithm>
#include "core/text.hpp"

namespace chordd {

StoreClient::StoreClient(Overlay& overlay, VersionClock& time)
    : overlay_(overlay), env_(overlay.env), time_(time), paused_(env_.clock, retry_pause) {
  overlay.self.moved.connect([this] {
    connected_since_ = overlay_.self.location() ? std::min(connected_since_, env_.now()) : never;
  });
}

Error StoreClient::explain(const Error& error) {
  if (error.code != ErrorCode::TimedOut) return error;
  return {ErrorCode::TimedOut,
          "timed out waiting for the super peer that holds it; the ring may be converging"};
}

void StoreClient::put(std::string_view key, std::string_view value, Duration life, Duration timeout,
                      Callback<chord::Stored> done, chord::Consistency consistency) {
  wire::Write question;
  wire::Record& record = *question.add_records();
  record.set_key(value_key(key));
  record.set_value(value.data(), value.size());
  if (life > Duration::zero()) record.set_life_ms(whole_ms<std::int64_t>(life));
  write_key(std::move(question), timeout, std::move(done), consistency);
}

void StoreClient::erase(std::string_view key, Duration timeout, Callback<chord::Stored> done,
                        chord::Consistency consistency) {
  wire::Write question;
  wire::Record& record = *question.add_records();
  record.set_key(value_key(key));
  record.set_dead(true);
  write_key(std::move(question), timeout, std::move(done), consistency);
}

void StoreClient::push(const std::string& queue, const std::vector<std::string_view>& jobs,
                       std::uint32_t tries, Duration timeout, Callback<chord::Stored> done,
                       chord::Consistency consistency) {
  std::vector<NewJob> plain;
  for (const std::string_view payload : jobs) plain.emplace_back(NewJob{payload}).note.set_most_tries(tries);
  push_jobs(queue, plain, {}, timeout, std::move(done), consistency);
}

void StoreClient::push_jobs(const std::string& queue, const std::vector<NewJob>& jobs, Duration delay,
                            Duration timeout, Callback<chord::Stored> done, chord::Consistency consistency) {
  wire::Write question;
  std::vector<wire::JobNote> notes;
  for (const NewJob& each : jobs) {
    question.add_records()->set_value(each.payload.data(), each.payload.size());
    notes.emplace_back(each.note).set_failed(each.failure != nullptr);
    if (each.failure != nullptr) question.add_records()->set_value(each.failure->SerializeAsString());
  }
  // A dead letter or a result must not be refused for the priority that it inherits.
  const bool scheduled = delay > Duration::zero() || std::ranges::any_of(notes, [](const auto& note) {
                           return note.priority() != 0 && note.id() == 0;
                         });
  const auto stamp = [queue, notes, delay, scheduled](wire::Write& write, const wire::Ticket& ticket,
                                                      Version version) -> Result<void> {
    if (scheduled && !ticket.schedules())
      return Error{ErrorCode::Failed,
                   "the queue's super peer runs release 0.1, which has no delays or priorities; upgrade it"};
    auto record = write.mutable_records()->begin();
    for (wire::JobNote note : notes) {
      if (delay > Duration::zero())
        note.set_not_before(ticket.time() + static_cast<std::uint64_t>(delay.count()));
      record->set_note(note.SerializeAsString());
      encode_head({job_key(queue, version), version}, *record++);
      if (note.failed()) encode_head({job_key(failures_annex(queue), version), version}, *record++);
      ++version.time;
    }
    return {};
  };
  write(std::move(question), job_key(queue, {}), jobs.size(), stamp, timeout, std::move(done), consistency);
}

void StoreClient::write_key(wire::Write question, Duration timeout, Callback<chord::Stored> done,
                            chord::Consistency consistency) {
  const std::string key = question.records(0).key();
  const auto stamp = [](wire::Write& write, const wire::Ticket& /*ticket*/, Version version) {
    write.mutable_records(0)->set_time(version.time);
    write.mutable_records(0)->set_nonce(version.nonce);
    return Result<void>();
  };
  write(std::move(question), key, 1, stamp, timeout, std::move(done), consistency);
}

bool StoreClient::may_propose(const std::string& key, const wire::Write& question) {
  // Until then its ring time may be behind, and its questions are likely to be repeated.
  constexpr Duration settled_after = 10s;
  if (connected_since_ > env_.now() - settled_after) return false;
  const TimePoint* contended_until = contended_.find(key);
  return split_value_key(key) && time_.is_past_first_release() &&
         question.ByteSizeLong() < Rpc::large_payload / 2 &&
         !overlay_.roster.is_limited(overlay_.self.id()) &&
         (contended_until == nullptr || env_.now() >= *contended_until);
}

void StoreClient::write(wire::Write question, const std::string& key, std::size_t versions, Stamp stamp,
                        Duration timeout, Callback<chord::Stored> done, chord::Consistency consistency) {
  wire::AskTicket first;
  first.set_key(key);
  first.set_count(static_cast<std::uint32_t>(versions));
  first.set_strict(consistency == chord::Consistency::Strict);
  question.set_strict(first.strict());
  if (may_propose(key, question)) {
    *first.mutable_record() = question.records(0);
    encode_head({key, {time_.reserve(1, 0), env_.random.next()}}, *first.mutable_record());
  }
  // The version that follows must be later, in case that question arrives once more.
  const std::uint64_t proposed = first.record().time();
  const RingId id = position_of(key);
  const TimePoint deadline = env_.now() + timeout;
  const auto records = std::make_shared<wire::Write>(std::move(question));
  ask<wire::Ticket>(
      id, std::move(first), deadline,
      [=, this, stamp = std::move(stamp), done = std::move(done)](const Result<wire::Ticket>& ticket) {
        if (!ticket) return done(ticket.error());
        if (proposed != 0) time_.observe(ticket->time());
        if (ticket->superseded()) contended_.obtain(key) = env_.now() + 1min;
        if (ticket->in_doubt())
          return done(Error{ErrorCode::TimedOut,
                            "the answer was lost, and another peer has written the key meanwhile; this write "
                            "may or may not have come before that one"});
        if (ticket->has_written())
          return done(Result<chord::Stored>(chord::Stored{ticket->written().copies()})
                          .marked(ticket->written().provisional()));
        const auto stamped =
            stamp(*records, *ticket, {std::max(ticket->time(), proposed + 1), env_.random.next()});
        if (!stamped) return done(stamped.error());
        records->set_provisional(ticket->provisional());
        send(id, std::move(*records), deadline, done);
      });
}

void StoreClient::send(RingId id, wire::Write question, TimePoint deadline, Callback<chord::Stored> done) {
  ask<wire::Written>(
      id, std::move(question), deadline, [done = std::move(done)](const Result<wire::Written>& written) {
        if (!written) return done(written.error());
        done(Result<chord::Stored>(chord::Stored{written->copies()}).marked(written->provisional()));
      });
}

void StoreClient::restore(const std::vector<const chord::backup::Entry*>& jobs, Duration timeout,
                          Callback<chord::Stored> done) {
  wire::Write question;
  question.set_purpose(wire::Write::RESTORE);
  for (const chord::backup::Entry* job : jobs) {
    auto note = note_in<wire::JobNote>(job->note());
    note.set_tries(job->tries());
    note.set_most_tries(job->most_tries());
    const Version id{job->time(), job->nonce()};
    wire::Record& record = *question.add_records();
    encode_head({job_key(job->queue(), id), id}, record);
    record.set_note(note.SerializeAsString());
    record.set_value(job->value());
  }
  send(queue_position(jobs.front()->queue()), std::move(question), env_.now() + timeout, std::move(done));
}

void StoreClient::get(const std::string& key, Duration timeout, Callback<std::string> done,
                      chord::Consistency consistency) {
  wire::Read question;
  question.set_key(value_key(key));
  question.set_consistency(to_wire(consistency));
  const RingId id = position_of(question.key());
  ask<wire::Records>(
      id, std::move(question), env_.now() + timeout,
      [key, done = std::move(done)](const Result<wire::Records>& answer) {
        if (!answer) return done(answer.error());
        const bool absent = answer->records().empty() || answer->records(0).dead();
        Result<std::string> value =
            absent ? Result<std::string>(make_error(ErrorCode::NotFound, "no such key: {}", quote(key)))
                   : answer->records(0).value();
        done(std::move(value).marked(answer->provisional()));
      });
}

}  // namespace chordd
