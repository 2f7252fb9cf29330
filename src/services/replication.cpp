#include "services/replication.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr Duration longest_sureness = 1s;
constexpr std::size_t replicas_remembered = 16;
/// A replica that is further behind is left to the repair.
constexpr std::size_t most_unconfirmed_bytes = 6 * limits::mib;

/// A write stands once the owner has it and, unless it is alone, one replica.
class Majority {
 public:
  Majority(std::size_t replicas, Callback<chord::Stored> done)
      : replicas_(replicas), replicas_left_(replicas), done_(std::move(done)) {}

  void on_own(const Result<void>& result) {
    owner_has_it_ = true;
    result ? conclude() : finish(result.error());
  }

  void on_replica(const Result<void>& result) {
    replica_has_it_ = replica_has_it_ || result;
    // An error that may pass comes first, since asking again may then help.
    if (!result && (!error_ || result.error().code == ErrorCode::Unreachable)) error_ = result.error();
    if (--replicas_left_ == 0 && !replica_has_it_) return finish(*error_);
    conclude();
  }

 private:
  void conclude() {
    if (owner_has_it_ && (replica_has_it_ || replicas_ == 0))
      finish(chord::Stored{static_cast<unsigned>(replicas_ + 1)});
  }

  void finish(const Result<chord::Stored>& result) {
    if (done_) std::exchange(done_, nullptr)(result);
  }

  std::size_t replicas_;
  std::size_t replicas_left_;
  bool owner_has_it_ = false;
  bool replica_has_it_ = false;
  std::optional<Error> error_;
  Callback<chord::Stored> done_;
};

Error no_replica() {
  return {ErrorCode::Unreachable, "no second replica answers"};
}

}  // namespace

Replication::Replication(Overlay& overlay, Ledger& ledger, RingTime& time, const Company& company,
                         Repair& repair)
    : overlay_(overlay),
      env_(overlay.env),
      ledger_(ledger),
      time_(time),
      company_(company),
      repair_(repair),
      replicas_(replicas_remembered) {
  overlay.requests.serve(this, &Replication::on_ask_ticket);
  overlay.requests.serve(this, &Replication::on_write);
  overlay.requests.serve(this, &Replication::on_read);
  overlay.requests.serve(this, &Replication::on_copy);
  overlay.requests.serve(this, &Replication::on_fetch);
}

std::optional<Error> Replication::obstacle() const {
  if (auto trouble = env_.disk.trouble()) return trouble;
  if (!repair_.replicas().empty() || (overlay_.ring.alone() && company_.complete())) return std::nullopt;
  return make_error(ErrorCode::Unreachable,
                    "no majority of replicas: {} has lost the other super peers, and waits up to {} for them "
                    "(store.alone_after)",
                    quote(overlay_.self.contact().name.text()),
                    format_duration(env_.settings.store_alone_after));
}

Callback<chord::Stored> Replication::answering(const Caller& caller) {
  return [this, caller](const Result<chord::Stored>& stored) {
    wire::Written answer = stored ? wire::Written() : refusing<wire::Written>(stored.error());
    if (stored) answer.set_copies(stored->copies);
    overlay_.requests.reply(caller, answer);
  };
}

std::optional<std::vector<Record>> Replication::decode(const WireRecords& messages) {
  auto records = decode_records(messages, env_.disk.now());
  if (!records) ++env_.counters.frames_malformed;
  return records;
}

void Replication::on_ask_ticket(const Caller& caller, const wire::AskTicket& question) {
  if (!is_record_key(question.key()) || question.count() > limits::jobs_at_once) {
    ++env_.counters.frames_malformed;
    return;
  }
  repair_.when_caught_up(position_of(question.key()), [this, caller, question] {
    if (const auto error = obstacle()) return overlay_.requests.reply(caller, refusing<wire::Ticket>(*error));
    wire::Ticket ticket;
    ticket.set_time(time_.reserve(question.count(), ledger_.version(question.key()).time));
    overlay_.requests.reply(caller, ticket);
  });
}

void Replication::on_write(const Caller& caller, const wire::Write& question) {
  const auto records = decode(question.records());
  const auto own = [&](const Record& each) { return overlay_.ring.owns(position_of(each.key)); };
  if (!records || records->empty() || !own(records->front())) return;
  if (std::ranges::all_of(*records, own)) return write(*records, answering(caller));
  answering(caller)(Error{ErrorCode::Unreachable, "the records have more than one owner by now"});
}

void Replication::write(const std::vector<Record>& records, Callback<chord::Stored> done,
                        bool asked_for_room) {
  if (const auto error = obstacle()) return done(*error);
  const std::vector<Contact> replicas = repair_.replicas();
  // What is sure to be refused is written nowhere, or it would replace an acknowledged value.
  const std::uint64_t growth = ledger_.growth(records);
  const auto is_full = [&](const Contact& each) { return replicas_.obtain(each.id).room < growth; };
  if (growth > ledger_.room() || (!replicas.empty() && std::ranges::all_of(replicas, is_full))) {
    if (growth <= ledger_.room() && !asked_for_room) {
      const auto again = [=, this, left = std::make_shared<std::size_t>(replicas.size())](const auto&) {
        if (--*left == 0) write(records, done, true);
      };
      for (const Contact& each : replicas) copy(each, {}, again);
      return;
    }
    ++env_.counters.writes_refused;
    if (growth > ledger_.room()) return done(ledger_.full());
    return done(make_error(ErrorCode::Overloaded, "the store is full: {} has reached its store.quota",
                           quote(replicas.front().name.text())));
  }
  repair_.note_written_to(replicas);
  wire::Copy question;
  for (const Record& record : records) encode_record(record, env_.disk.now(), *question.add_records());
  const auto majority = std::make_shared<Majority>(replicas.size(), std::move(done));
  ledger_.write(records, [this, majority](const Result<void>& result) {
    if (!result) repair_.note_gap();
    majority->on_own(result);
  });
  for (const Contact& each : replicas) {
    copy(each, question, [this, majority](const Result<void>& result) {
      if (!result) repair_.note_gap();
      majority->on_replica(result);
    });
  }
}

void Replication::copy(const Contact& replica, const wire::Copy& question, const Callback<void>& done) {
  std::size_t& unconfirmed = replicas_.obtain(replica.id).unconfirmed_bytes;
  if (unconfirmed > most_unconfirmed_bytes)
    return done(Error{ErrorCode::Unreachable, "the replicas are not keeping up"});
  const std::size_t bytes = question.ByteSizeLong() + limits::bundle_overhead;
  unconfirmed += bytes;
  overlay_.requests.ask<wire::Written>(
      Requests::Addressee(replica).as_data(), question, batch_timeout(overlay_),
      [this, peer = replica.id, bytes, done](const Result<wire::Written>& answer) {
        Replica& known = replicas_.obtain(peer);
        known.unconfirmed_bytes -= std::min(known.unconfirmed_bytes, bytes);
        if (!answer) return done(no_replica());
        known.room = answer->room();
        answer->has_refusal() ? done(from_refusal(answer->refusal())) : done({});
      });
}

void Replication::on_copy(const Caller& caller, const wire::Copy& question) {
  const auto records = decode(question.records());
  if (!records) return;
  const bool own = std::ranges::any_of(
      *records, [&](const Record& each) { return overlay_.ring.owns(position_of(each.key)); });
  ledger_.write(*records, [this, caller, own](const Result<void>& result) {
    if (own) repair_.note_gap();
    wire::Written answer = result ? wire::Written() : refusing<wire::Written>(result.error());
    answer.set_room(ledger_.room());
    overlay_.requests.reply(caller, answer);
  });
}

void Replication::on_read(const Caller& caller, const wire::Read& question) {
  if (!is_record_key(question.key())) {
    ++env_.counters.frames_malformed;
    return;
  }
  repair_.when_caught_up(position_of(question.key()),
                         [this, caller, key = question.key()] { read(caller, key); });
}

/// One replica is asked too, since another peer may have stood in as the owner without this one noticing.
void Replication::read(const Caller& caller, const std::string& key) {
  const auto own = env_.disk.find(key, true);
  wire::Records answer;
  if (own) encode_record(*own, env_.disk.now(), *answer.add_records());
  const std::vector<Contact> replicas = repair_.replicas();
  const auto error = obstacle();
  if (error && (env_.disk.trouble() || !company_.holds_everything()))
    return overlay_.requests.reply(caller, refusing<wire::Records>(*error));
  if (replicas.empty() || (repair_.safe() && env_.now() < sure_until_))
    return overlay_.requests.reply(caller, answer);

  wire::Fetch question;
  encode_head(own.value_or(Record{key}), *question.add_heads());
  const auto pending =
      std::make_shared<std::pair<std::size_t, wire::Records>>(replicas.size(), std::move(answer));
  const auto on_answer = [this, caller, pending](const Result<wire::Records>& result) {
    auto& [left, own_answer] = *pending;
    const auto theirs = unless_refused(result);
    const bool later = theirs && !theirs->records().empty();
    if (later) repair_.note_gap();
    if (left == 0 || (!theirs && --left > 0)) return;
    left = 0;
    if (!theirs) return overlay_.requests.reply(caller, refusing<wire::Records>(no_replica()));
    overlay_.requests.reply(caller, later ? *theirs : own_answer);
  };
  const TimePoint until = env_.now() + std::min(longest_sureness, env_.settings.link_timeout / 4);
  for (const Contact& each : replicas) {
    overlay_.requests.ask<wire::Records>(
        each, question, overlay_.requests.upkeep_timeout(),
        [=, this, successor = &each == replicas.data()](const Result<wire::Records>& result) {
          if (successor && unless_refused(result) && repair_.safe()) sure_until_ = until;
          on_answer(result);
        });
  }
}

void Replication::on_fetch(const Caller& caller, const wire::Fetch& question) {
  wire::Records answer;
  std::size_t bytes = 0;
  for (const wire::Record& head : question.heads()) {
    if (bytes >= batch_bytes || answer.count() == 2 * heads_per_page) break;
    answer.set_count(answer.count() + 1);
    const auto known = env_.disk.find(head.key(), false);
    const auto record =
        known && known->version > version_of(head) ? env_.disk.find(head.key(), true) : std::nullopt;
    if (!record) continue;
    encode_record(*record, env_.disk.now(), *answer.add_records());
    bytes += record->weight();
  }
  const auto trouble = env_.disk.trouble();
  overlay_.requests.reply(caller, trouble ? refusing<wire::Records>(*trouble) : answer);
}

}  // namespace chordd
