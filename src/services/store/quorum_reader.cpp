#include "services/store/quorum_reader.hpp"

#include <algorithm>

namespace chordd {
namespace {

/// Each attempt follows news of a later set.
constexpr int max_read_attempts = 8;

/// The latest of each key, up to where the shortest page ends, and no more than a batch.
wire::Records merge(std::vector<wire::Records>& answers, bool page) {
  wire::Records merged;
  std::map<std::string_view, wire::Record*> latest;
  merged.set_before(answers.front().before());
  for (wire::Records& answer : answers) {
    if (answer.before() < merged.before()) merged.set_before(answer.before());
    for (wire::Record& each : *answer.mutable_records()) {
      wire::Record*& best = latest[each.key()];
      if (best == nullptr || version_of(*best) < version_of(each)) best = &each;
    }
  }
  std::size_t bytes = 0;
  for (const auto& [key, record] : latest) {
    if (page && key < merged.before() && bytes >= batch_bytes) merged.set_before(std::string(key));
    if (page && key >= merged.before()) break;
    bytes += record->ByteSizeLong();
    *merged.add_records() = *record;
  }
  return merged;
}

bool answers_to(const wire::Fetch& question, const wire::Records& answer) {
  const wire::Inspect& inspect = question.inspect();
  const auto asked_for = [&](const wire::Record& each) {
    if (!is_record_key(each.key()) || each.time() >= latest_time) return false;
    if (is_page(inspect)) return each.key() >= inspect.from() && each.key() < answer.before();
    return question.heads_size() == 1 && each.key() == question.heads(0).key();
  };
  return std::ranges::all_of(answer.records(), asked_for) &&
         (!is_page(inspect) || (answer.before() > inspect.from() && answer.before() <= inspect.before()));
}

}  // namespace

struct QuorumReader::Round {
  RingId id;
  wire::Fetch question;
  Callback<Reading> done;
  int attempt = 0;
  /// The piece as this peer knew it when it asked.
  RingRange range;
  Quorum quorum;
  TimePoint begun;
  bool first_release = false;
  /// Those that the last survey did not find are asked only if the others are not enough.
  bool asks_absent = false;
  std::set<PeerId> asked;
  std::size_t pending = 0;
  std::vector<wire::Records> answers;
  std::vector<Witness> witnesses;
};

QuorumReader::QuorumReader(Overlay& overlay, const AntiEntropy& anti_entropy, RangeTable& table,
                           const Replica& replica, HolderLocator& locator, RangeKeeper& keeper,
                           ReadLeases& leases)
    : overlay_(overlay),
      env_(overlay.env),
      anti_entropy_(anti_entropy),
      table_(table),
      replica_(replica),
      locator_(locator),
      keeper_(keeper),
      leases_(leases) {}

void QuorumReader::read_key(const std::string& key, Callback<Reading> done) {
  wire::Fetch question;
  question.add_heads()->set_key(key);
  begin(position_of(key), std::move(question), false, std::move(done), 0);
}

void QuorumReader::read_page(const KeyRange& keys, RingId id, bool values, bool at_hand,
                             Callback<Reading> done) {
  wire::Fetch question;
  question.mutable_inspect()->set_from(keys.from);
  question.mutable_inspect()->set_before(keys.before);
  question.mutable_inspect()->set_values(values);
  begin(id, std::move(question), at_hand, std::move(done), 0);
}

void QuorumReader::call_roll(RingId id, Callback<Reading> done) {
  begin(id, {}, false, std::move(done), 0);
}

void QuorumReader::renew_lease(RingId id) {
  if (keeper_.rule(id) != RangeKeeper::Rule::Recorded) return;
  wire::Fetch question;
  question.mutable_inspect()->set_id(id.value);
  begin_round(id, std::move(question), {}, [](const Result<Reading>& /*reading*/) {}, 0);
}

void QuorumReader::begin(RingId id, wire::Fetch question, bool at_hand, Callback<Reading> done, int attempt) {
  question.mutable_inspect()->set_id(id.value);
  wire::Records own = replica_.look_up(question);
  if (own.has_refusal()) return overlay_.deferred.call(std::move(done), from_refusal(own.refusal()));
  const RangeKeeper::Rule rule = keeper_.rule(id);
  const bool first_release = rule == RangeKeeper::Rule::FirstRelease;
  const bool sure =
      rule == RangeKeeper::Rule::Recorded ? leases_.sure(id) : !first_release || question.heads().empty();
  if (sure || (at_hand && table_.at(id).lists(overlay_.self.id(), table_.disk_id())))
    return overlay_.deferred.call(std::move(done), Reading{sure, std::move(own)});
  begin_round(id, std::move(question), std::move(own), std::move(done), attempt);
}

void QuorumReader::begin_round(RingId id, wire::Fetch question, wire::Records own, Callback<Reading> done,
                               int attempt) {
  const bool first_release = keeper_.rule(id) == RangeKeeper::Rule::FirstRelease;
  RingRange range = table_.states().range_at(id);
  for (const RingRange part : overlay_.ring.owns(id) ? unwrapped(keeper_.arc()) : std::vector<RingRange>()) {
    if (part.contains(id)) range = {std::max(range.first, part.first), std::min(range.last, part.last)};
  }
  const auto round = std::make_shared<Round>(Round{id, std::move(question), std::move(done), attempt, range,
                                                   Quorum(table_.at(id)), env_.now(), first_release});
  round->quorum.add(table_.vote(id));
  round->asked.insert(overlay_.self.id());
  round->answers.push_back(std::move(own));
  ask_missing(round);
  overlay_.deferred.add([this, round] { advance(round); });
}

void QuorumReader::ask_missing(const std::shared_ptr<Round>& round) {
  for (const Holder& each : round->first_release ? std::vector<Holder>() : round->quorum.electorate()) {
    if (round->asks_absent || !keeper_.findings().absent.contains(each.peer)) ask(round, each);
  }
  if (!overlay_.ring.owns(round->id)) return;
  for (const Contact& each : anti_entropy_.replicas()) ask(round, holder_at(each));
}

void QuorumReader::ask(const std::shared_ptr<Round>& round, const Holder& holder) {
  if (!round->asked.insert(holder.peer).second) return;
  ++round->pending;
  wire::Fetch question = round->question;
  // A value is sent only if it is later than this peer's own.
  if (const wire::Records& own = round->answers.front();
      !question.heads().empty() && !own.records().empty()) {
    question.mutable_heads(0)->set_time(own.records(0).time());
    question.mutable_heads(0)->set_nonce(own.records(0).nonce());
  }
  encode_piece({round->range, {round->quorum.known().sets}}, *question.mutable_inspect()->mutable_range());
  question.mutable_inspect()->set_lease_for(leases_.tenure_with(holder.peer, round->range));
  Rpc::Addressee addressee = locator_.find(holder);
  const Duration timeout = locator_.timeout(addressee, 0);
  overlay_.rpc.ask<wire::Records>(
      std::move(addressee), question, timeout,
      [this, round, holder](const auto& answer) { on_answer(round, holder, unless_refused(answer)); });
}

void QuorumReader::on_answer(const std::shared_ptr<Round>& round, const Holder& holder,
                             const Result<wire::Records>& answer) {
  --round->pending;
  if (!answer || !answers_to(round->question, *answer)) return advance(round);
  if (const auto standing = Standing::decode(answer->standing())) {
    table_.learn(standing->pieces);
    const bool news = round->quorum.add(standing->vote(holder.peer, round->id));
    if (news && round->done && round->attempt < max_read_attempts)
      return begin(round->id, round->question, false, std::exchange(round->done, nullptr),
                   round->attempt + 1);
    const ReplicaSet* set = round->quorum.known().current();
    if (!news && set != nullptr && set->has(holder.peer, standing->disk))
      leases_.note(holder, round->range, *set, {answer->tenure(), answer->leased()}, round->begun);
  }
  if (!round->done) return;
  round->answers.push_back(*answer);
  round->witnesses.push_back({holder, answer->tenure()});
  advance(round);
}

void QuorumReader::advance(const std::shared_ptr<Round>& round) {
  if (!round->done) return;
  const bool vouched = round->first_release ? !round->witnesses.empty() : round->quorum.read();
  if (!vouched) {
    ask_missing(round);
    round->asks_absent = round->asks_absent || round->pending == 0;
    ask_missing(round);
    if (round->pending > 0) return;
  }
  Reading reading{vouched, merge(round->answers, is_page(round->question.inspect())), round->witnesses};
  std::exchange(round->done, nullptr)(std::move(reading));
}

}  // namespace chordd
