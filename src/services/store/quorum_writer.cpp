#include "services/store/quorum_writer.hpp"

#include <algorithm>

#include "core/gather.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t backlogs_remembered = 32;
/// A replica that is further behind is left to the repair.
constexpr std::size_t max_unconfirmed_bytes = 6 * limits::mib;
/// Each attempt follows news of a later set.
constexpr int max_write_attempts = 8;

Error no_replica() {
  return {ErrorCode::Unreachable, "no second replica answers"};
}

}  // namespace

struct QuorumWriter::Round {
  RingId id;
  std::vector<Record> records;
  Callback<chord::Stored> done;
  int attempt = 0;
  Manner manner;
  Quorum quorum;
  std::vector<ReplicaSet> sets_sent;
  /// The successors that are to hold copies.
  std::vector<Contact> replicas;
  wire::Copy question;
  /// Those that the last survey did not find are asked only if the others are not enough.
  bool asks_absent = false;
  std::set<PeerId> asked;
  std::size_t pending = 0;
  bool stored_here = false;
  bool stored_elsewhere = false;
  /// Somebody is there, but was not asked because it is behind with earlier writes.
  bool congested = false;
  std::optional<Error> error;
};

QuorumWriter::QuorumWriter(Overlay& overlay, LocalStore& local_store, const QuorumGuard& quorum_guard,
                           AntiEntropy& anti_entropy, RangeTable& table, Replica& replica,
                           HolderLocator& locator, RangeKeeper& keeper)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      quorum_guard_(quorum_guard),
      anti_entropy_(anti_entropy),
      table_(table),
      replica_(replica),
      locator_(locator),
      keeper_(keeper),
      backlogs_(backlogs_remembered) {}

std::optional<Error> QuorumWriter::obstacle(RingId id) const {
  if (auto trouble = env_.disk.trouble()) return trouble;
  const RangeKeeper::Rule rule = keeper_.rule(id);
  if (rule == RangeKeeper::Rule::Unused || !anti_entropy_.replicas().empty() || may_write_alone())
    return std::nullopt;
  if (rule == RangeKeeper::Rule::Recorded && keeper_.health().at(id).majority) return std::nullopt;
  std::string names;
  for (const std::string& each : keeper_.health().at(id).awaited)
    names += (names.empty() ? "" : ", ") + quote(each);
  return make_error(ErrorCode::Unreachable,
                    "no majority of replicas: {} has lost the other super peers, and waits up to {} for {} "
                    "(store.alone_after)",
                    quote(overlay_.self.contact().name.text()),
                    format_duration(env_.settings.store_alone_after), names.empty() ? "them" : names);
}

void QuorumWriter::write(const std::vector<Record>& records, Callback<chord::Stored> done) {
  if (records.empty()) return overlay_.deferred.call(std::move(done), chord::Stored{copies()});
  const bool recorded = keeper_.rule(position_of(records.front().key)) == RangeKeeper::Rule::Recorded;
  check_room(records, {.needs_quorum = recorded}, std::move(done), false);
}

void QuorumWriter::take_back(const std::vector<Record>& records, Callback<chord::Stored> done) {
  check_room(records, {.background = true}, std::move(done), false);
}

/// What is sure to be refused is written nowhere, or it would replace an acknowledged value.
void QuorumWriter::check_room(const std::vector<Record>& records, Manner manner, Callback<chord::Stored> done,
                              bool asked) {
  if (const auto error = obstacle(position_of(records.front().key)))
    return overlay_.deferred.call(std::move(done), *error);
  const std::vector<Contact> replicas = anti_entropy_.replicas();
  const std::uint64_t growth = local_store_.growth(records);
  const auto is_full = [&](const Contact& each) { return backlogs_.obtain(each.id).room < growth; };
  if (growth <= local_store_.room() && (replicas.empty() || !std::ranges::all_of(replicas, is_full)))
    return begin(records, manner, std::move(done), 0);
  if (growth <= local_store_.room() && !asked) {
    const auto again = after_all(replicas.size(), [=, this] { check_room(records, manner, done, true); });
    for (const Contact& each : replicas) copy(holder_at(each), {}, false, again);
    return;
  }
  if (growth > local_store_.room())
    return overlay_.deferred.call(std::move(done), local_store_.refuse_as_full());
  ++env_.counters.writes_refused;
  overlay_.deferred.call(
      std::move(done), make_error(ErrorCode::Overloaded, "the store is full: {} has reached its store.quota",
                                  quote(replicas.front().name.text())));
}

void QuorumWriter::begin(const std::vector<Record>& records, Manner manner, Callback<chord::Stored> done,
                         int attempt) {
  const RingId id = position_of(records.front().key);
  const auto round = std::make_shared<Round>(
      Round{id, records, std::move(done), attempt, manner, Quorum(table_.at(id)), table_.at(id).sets});
  if (overlay_.ring.owns(id)) {
    round->replicas = anti_entropy_.replicas();
    anti_entropy_.note_written_to(round->replicas);
  }
  for (const Record& record : records) encode_record(record, env_.disk.now(), *round->question.add_records());
  if (manner.needs_quorum) round->question.set_range(table_.encoded_sets(id));
  round->asked.insert(overlay_.self.id());
  ask_missing(round);
  replica_.store(overlay_.self.id(), records,
                 [this, round](const Result<void>& result) { on_stored(round, result); });
}

void QuorumWriter::ask_missing(const std::shared_ptr<Round>& round) {
  for (const Contact& each : round->replicas) ask(round, holder_at(each));
  for (const Holder& each : round->manner.needs_quorum ? round->quorum.electorate() : std::vector<Holder>()) {
    if (round->asks_absent || !keeper_.findings().absent.contains(each.peer)) ask(round, each);
  }
}

void QuorumWriter::ask(const std::shared_ptr<Round>& round, const Holder& holder) {
  if (!round->asked.insert(holder.peer).second) return;
  if (backlogs_.obtain(holder.peer).unconfirmed_bytes > max_unconfirmed_bytes) {
    round->congested = true;
    return anti_entropy_.note_gap();
  }
  ++round->pending;
  copy(holder, round->question, round->manner.background,
       [this, round, peer = holder.peer](const auto& answer) { on_answer(round, peer, answer); });
}

void QuorumWriter::copy(const Holder& holder, const wire::Copy& question, bool background,
                        const Callback<wire::Written>& done) {
  const std::size_t bytes = question.ByteSizeLong() + limits::bundle_overhead;
  backlogs_.obtain(holder.peer).unconfirmed_bytes += bytes;
  Rpc::Addressee addressee = locator_.find(holder).as_data();
  addressee.header.set_background(background);
  const Duration timeout = locator_.timeout(addressee, bytes);
  overlay_.rpc.ask<wire::Written>(
      std::move(addressee), question, timeout,
      [this, peer = holder.peer, bytes, done](const Result<wire::Written>& answer) {
        Backlog& backlog = backlogs_.obtain(peer);
        backlog.unconfirmed_bytes -= std::min(backlog.unconfirmed_bytes, bytes);
        if (!answer) return done(no_replica());
        backlog.room = answer->room();
        done(unless_refused(answer));
      });
}

void QuorumWriter::on_stored(const std::shared_ptr<Round>& round, const Result<void>& result) {
  if (!result) anti_entropy_.note_gap();
  if (!round->done) return;
  if (!result) return std::exchange(round->done, nullptr)(result.error());
  round->stored_here = true;
  count(round, table_.vote(round->id));
}

void QuorumWriter::on_answer(const std::shared_ptr<Round>& round, PeerId peer,
                             const Result<wire::Written>& answer) {
  --round->pending;
  if (!answer && contains(round->replicas, peer)) anti_entropy_.note_gap();
  // An error that may pass comes first, since asking again may then help.
  if (!answer && (!round->error || answer.error().code == ErrorCode::Unreachable))
    round->error = answer.error();
  if (!round->done) return;
  round->stored_elsewhere = round->stored_elsewhere || answer;
  if (answer && round->manner.needs_quorum && answer->agreed_by() != 0)
    return count(round, {peer, answer->agreed_by(), {round->sets_sent}});
  const auto standing =
      answer && round->manner.needs_quorum ? Standing::decode(answer->standing()) : std::nullopt;
  if (!standing) return advance(round);
  table_.learn(standing->pieces);
  count(round, standing->vote(peer, round->id));
}

void QuorumWriter::count(const std::shared_ptr<Round>& round, Vote vote) {
  const bool news = round->manner.needs_quorum && round->quorum.add(std::move(vote));
  if (!news || !round->done || round->attempt == max_write_attempts) return advance(round);
  begin(round->records, round->manner, std::exchange(round->done, nullptr), round->attempt + 1);
}

void QuorumWriter::advance(const std::shared_ptr<Round>& round) {
  if (!round->done) return;
  const bool safe = round->manner.needs_quorum ? round->quorum.written()
                                               : round->stored_elsewhere || round->replicas.empty();
  if (!safe) ask_missing(round);
  if (!round->stored_here) return;
  if (!safe && round->pending == 0) {
    round->asks_absent = true;
    ask_missing(round);
  }
  if (round->pending > 0 && !(safe && round->stored_elsewhere)) return;
  const unsigned kept = round->stored_elsewhere ? std::max(copies(), 2U) : 1;
  std::exchange(round->done,
                nullptr)(safe ? Result<chord::Stored>(chord::Stored{kept}) : without_quorum(*round));
}

Result<chord::Stored> QuorumWriter::without_quorum(const Round& round) {
  if (round.congested) return Error{ErrorCode::Unreachable, "the replicas are not keeping up"};
  if (round.manner.needs_quorum) keeper_.doubt(round.id);
  if (!round.stored_elsewhere && !may_write_alone()) return round.error.value_or(no_replica());
  // Unless a survey bears it out or a holder has refused, the quorum may have been missed by bad luck.
  const bool refused = round.error && round.error->code != ErrorCode::Unreachable;
  if (!keeper_.surveyed() || (keeper_.health().at(round.id).majority && !refused))
    return Error{ErrorCode::Unreachable, "no majority of replicas answers yet; the ring may be converging"};
  return Result<chord::Stored>(chord::Stored{round.stored_elsewhere ? std::max(copies(), 2U) : 1}).marked();
}

}  // namespace chordd
