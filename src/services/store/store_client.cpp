#include "services/store/store_client.hpp"

#include "core/text.hpp"
#include "proto/queue.pb.h"

namespace chordd {

StoreClient::StoreClient(Overlay& overlay)
    : overlay_(overlay), env_(overlay.env), paused_(env_.clock, retry_pause) {}

Error StoreClient::explain(const Error& error) {
  if (error.code != ErrorCode::TimedOut) return error;
  return {ErrorCode::TimedOut, "timed out waiting for the super peer that holds it; the ring may be mending"};
}

void StoreClient::put(std::string_view key, std::string_view value, Duration life, Duration timeout,
                      Callback<chord::Stored> done, chord::Consistency consistency) {
  wire::Write question;
  wire::Record& record = *question.add_records();
  record.set_key(value_key(key));
  record.set_value(value.data(), value.size());
  if (life > Duration::zero()) record.set_life_ms(whole_ms<std::int64_t>(life));
  write(std::move(question), {}, timeout, std::move(done), consistency);
}

void StoreClient::erase(std::string_view key, Duration timeout, Callback<chord::Stored> done,
                        chord::Consistency consistency) {
  wire::Write question;
  wire::Record& record = *question.add_records();
  record.set_key(value_key(key));
  record.set_dead(true);
  write(std::move(question), {}, timeout, std::move(done), consistency);
}

void StoreClient::push(const std::string& queue, const std::vector<std::string_view>& jobs,
                       std::uint32_t tries, Duration timeout, Callback<chord::Stored> done,
                       chord::Consistency consistency) {
  wire::JobNote note;
  note.set_most_tries(tries);
  wire::Write question;
  for (const std::string_view job : jobs) {
    wire::Record& record = *question.add_records();
    record.set_note(note.SerializeAsString());
    record.set_value(job.data(), job.size());
  }
  write(std::move(question), queue, timeout, std::move(done), consistency);
}

void StoreClient::write(wire::Write question, const std::string& queue, Duration timeout,
                        Callback<chord::Stored> done, chord::Consistency consistency) {
  wire::AskTicket first;
  first.set_key(queue.empty() ? question.records(0).key() : job_key(queue, {}));
  first.set_count(static_cast<std::uint32_t>(question.records_size()));
  first.set_strict(consistency == chord::Consistency::Strict);
  question.set_strict(first.strict());
  const RingId id = position_of(first.key());
  const TimePoint deadline = env_.now() + timeout;
  const auto records = std::make_shared<wire::Write>(std::move(question));
  ask<wire::Ticket>(id, std::move(first), deadline,
                    [=, this, done = std::move(done)](const Result<wire::Ticket>& ticket) {
                      if (!ticket) return done(ticket.error());
                      Version version{ticket->time(), env_.random.next()};
                      for (wire::Record& record : *records->mutable_records()) {
                        if (!queue.empty()) record.set_key(job_key(queue, version));
                        record.set_time(version.time++);
                        record.set_nonce(version.nonce);
                      }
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
    wire::JobNote note;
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
