#include "services/ranges/replica.hpp"

#include <algorithm>

namespace chordd {

Replica::Replica(Overlay& overlay, const PersistentState& persistent_state, LocalStore& local_store,
                 RangeTable& table)
    : overlay_(overlay),
      env_(overlay.env),
      persistent_state_(persistent_state),
      local_store_(local_store),
      table_(table),
      grants_(env_, !table.bound_ranges().empty()) {
  overlay.rpc.serve(this, &Replica::on_copy);
  overlay.rpc.serve(this, &Replica::on_fetch);
  overlay.rpc.serve(this, &Replica::on_prepare);
  overlay.rpc.serve(this, &Replica::on_accept);
}

Standing Replica::standing(RingRange range) const {
  const Ring& ring = overlay_.ring;
  const auto unrecorded = [](const RangePiece& each) { return each.value.sets.empty(); };
  const bool upgrading =
      persistent_state_.upgrading() && ring.member() &&
      std::ranges::any_of(table_.states().pieces({ring.arc_start() + 1, overlay_.self.ring_id()}),
                          unrecorded);
  return {table_.disk_id(), table_.states().pieces(range), ring.member(), leaving, promoting,
          upgrading,        table_.rolled_back()};
}

void Replica::store(PeerId writer, const std::vector<Record>& records, Callback<void> done) {
  if (records.empty()) return local_store_.write({}, std::move(done));
  const auto [lowest, highest] = std::ranges::minmax_element(records, {}, &Record::key);
  const RingRange ids{position_of(lowest->key), position_of(highest->key)};
  // Only after the commit, since a reader could otherwise begin a tenure and copy the range without them.
  local_store_.write(records, [this, writer, ids, done = std::move(done)](const Result<void>& written) {
    grants_.when_past(grants_.revoke(writer, ids), [done, written] { done(written); });
  });
}

bool Replica::agrees(RingId id, const std::string& encoded_sets) const {
  return !table_.at(id).promised && table_.encoded_sets(id) == encoded_sets;
}

bool Replica::learn_sets(RingId id, const std::string& encoded_sets) {
  if (agrees(id, encoded_sets) && table_.saved()) return true;
  wire::RangeState message;
  const auto piece = parse(message, encoded_sets) ? decode_piece(message) : std::nullopt;
  if (piece) table_.learn({*piece});
  return piece.has_value();
}

void Replica::on_copy(const Caller& caller, const wire::Copy& question) {
  const auto records = decode_records(question.records(), env_.disk.now());
  const RingId id = records && !records->empty() ? position_of(records->front().key) : RingId{};
  if (!records || (!question.range().empty() && !learn_sets(id, question.range()))) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (question.bequest() && leaving)
    return overlay_.rpc.reply(caller, refusing<wire::Written>({ErrorCode::Unreachable, "it is leaving too"}));
  if (question.ByteSizeLong() > Rpc::large_payload) overlay_.rpc.ignore_repeats(caller);
  const bool own = std::ranges::any_of(
      *records, [&](const Record& each) { return overlay_.ring.owns(position_of(each.key)); });
  store(caller.peer, *records, [this, caller, id, own, sets = question.range()](const Result<void>& result) {
    if (own) written_by_other();
    wire::Written answer = result ? wire::Written() : refusing<wire::Written>(result.error());
    answer.set_room(local_store_.room());
    if (!sets.empty() && agrees(id, sets)) {
      answer.set_agreed_by(table_.disk_id());
    } else if (!sets.empty()) {
      standing_at(id).encode(*answer.mutable_standing());
    }
    overlay_.rpc.reply(caller, answer);
  });
}

wire::Records Replica::look_up(const wire::Fetch& question) const {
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
  if (is_page(question.inspect())) fill_page(question.inspect(), answer);
  const auto trouble = env_.disk.trouble();
  return trouble ? refusing<wire::Records>(*trouble) : answer;
}

/// A page ends where this peer's knowledge of the range changes, so that one vote holds for all of it.
void Replica::fill_page(const wire::Inspect& question, wire::Records& answer) const {
  const RingRange same = table_.states().range_at(RingId{question.id()});
  const KeyRange keys{question.from(), std::min(question.before(), keys_of(same).before)};
  const std::vector<Record> heads = env_.disk.scan(keys, 2 * heads_per_page, false);
  answer.set_before(heads.size() == 2 * heads_per_page ? key_after(heads.back().key) : keys.before);
  std::size_t bytes = 0;
  for (const Record& head : heads) {
    if (bytes >= batch_bytes) return answer.set_before(head.key);
    const auto whole = question.values() && !head.tombstone ? env_.disk.find(head.key, true) : std::nullopt;
    wire::Record& record = *answer.add_records();
    encode_record(whole ? *whole : head, env_.disk.now(), record);
    record.set_size(head.size);
    bytes += record.ByteSizeLong();
  }
}

void Replica::on_fetch(const Caller& caller, const wire::Fetch& question) {
  if (!question.has_inspect()) return overlay_.rpc.reply(caller, look_up(question));
  const RingId id{question.inspect().id()};
  const auto range = decode_piece(question.inspect().range());
  if (!range || !range->range.contains(id)) {
    ++env_.counters.frames_malformed;
    return;
  }
  table_.learn({*range});
  wire::Records answer = look_up(question);
  standing_at(id).encode(*answer.mutable_standing());
  // A successor that this peer has accepted may be chosen at any moment, without the reader.
  const RangePiece own = table_.piece_at(id);
  const bool leasable = own.range.contains(range->range.first) && own.range.contains(range->range.last) &&
                        own.value.same_current(range->value) && !own.value.accepted;
  const auto terms = grants_.grant(caller.peer, range->range, leasable ? question.inspect().lease_for() : 0);
  answer.set_tenure(terms.tenure);
  answer.set_leased(terms.leased);
  overlay_.rpc.reply(caller, answer);
}

std::optional<RangePiece> Replica::decode_proposed(const wire::RangeState& message) {
  auto piece = decode_piece(message);
  if (piece && piece->value.promised) return piece;
  ++env_.counters.frames_malformed;
  return std::nullopt;
}

void Replica::answer_vote(const Caller& caller, RingId id, const Result<void>& saved) {
  wire::Voted answer = saved ? wire::Voted() : refusing<wire::Voted>(saved.error());
  standing_at(id).encode(*answer.mutable_standing());
  overlay_.rpc.reply(caller, answer);
}

void Replica::on_prepare(const Caller& caller, const wire::Prepare& question) {
  const auto piece = decode_proposed(question.range());
  if (!piece) return;
  table_.promise(*piece, [this, caller, id = piece->range.first](const Result<void>& saved) {
    answer_vote(caller, id, saved);
  });
}

void Replica::on_accept(const Caller& caller, const wire::Accept& question) {
  const auto piece = decode_proposed(question.range());
  if (!piece) return;
  table_.accept(*piece, [this, caller, range = piece->range](const Result<void>& saved) {
    grants_.when_past(grants_.revoke(caller.peer, range),
                      [=, this] { answer_vote(caller, range.first, saved); });
  });
}

}  // namespace chordd
