#include "services/ranges/range_table.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "services/records/records.hpp"

namespace chordd {
namespace {

/// Of the pieces that do not bind this peer, and only say where a range has gone.
constexpr std::size_t max_pointers = 256;

}  // namespace

RangeTable::RangeTable(Overlay& overlay, const PersistentState& persistent_state, LocalStore& local_store,
                       VersionClock& time)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      upgraded_at_(persistent_state.upgraded_at()),
      disk_id_(env_.random.nonzero()) {
  local_store.failed.connect([this] { unsaved_ = true; });
  const std::optional<Record> record = env_.disk.find(range_table_key(), true);
  if (!record) return;
  wire::RangeTable stored;
  const auto pieces = parse(stored, record->value.view()) ? decode_pieces(stored.ranges()) : std::nullopt;
  if (!pieces || stored.disk_id() == 0) {
    env_.log.warning("the stored list of ranges is damaged; this peer vouches for none of its records");
    return;
  }
  // Release 0.1 moves records without regard to this table, so after a run of that the disk is another one.
  const bool outdated = stored.upgraded_at() < upgraded_at_;
  rolled_back_ = outdated || stored.rolled_back();
  if (outdated) return;
  disk_id_ = stored.disk_id();
  dropped_epoch_ = stored.dropped_epoch();
  for (const RangePiece& each : *pieces) {
    states_.assign(each.range, each.value);
    if (const ReplicaSet* set = each.value.current()) time_.observe(set->epoch);
  }
}

Holder RangeTable::self() const {
  const Contact& contact = overlay_.self.contact();
  return {contact.id, disk_id_, contact.ring_id, contact.name.text()};
}

const std::string& RangeTable::encoded_sets(RingId id) const {
  const RingRange range = states_.range_at(id);
  const auto [entry, is_new] = encoded_sets_.try_emplace(range.first);
  if (is_new) {
    wire::RangeState message;
    encode_piece({range, {at(id).sets}}, message);
    entry->second = message.SerializeAsString();
  }
  return entry->second;
}

std::vector<RingRange> RangeTable::bound_ranges() const {
  std::vector<RingRange> ranges;
  for (const RangePiece& each : states_.pieces(whole_ring)) {
    if (binds(each.value)) ranges.push_back(each.range);
  }
  return ranges;
}

template <class Change>
bool RangeTable::update(RingRange range, const Change& change) {
  if (states_.size() < max_range_pieces) return states_.update(range, change);
  ++env_.counters.entries_refused;
  return false;
}

bool RangeTable::take_in(const RangePiece& piece) {
  const auto maybe_left = [&](const ReplicaSet& set) {
    return set.epoch <= dropped_epoch_ && set.has(overlay_.self.id(), disk_id_);
  };
  return update(piece.range, [&](RangeState& state) {
    if (binds(state) || std::ranges::none_of(piece.value.sets, maybe_left)) state.learn(piece.value);
  });
}

void RangeTable::learn(const std::vector<RangePiece>& pieces) {
  bool news = false;
  std::uint64_t epoch = 0;
  for (const RangePiece& each : pieces) {
    news = take_in(each) || news;
    if (const ReplicaSet* set = each.value.current()) epoch = std::max(epoch, set->epoch);
  }
  if (news) make_room();
  if (news || unsaved_) save();
  time_.observe(epoch);
  if (news) changed();
}

void RangeTable::forget(RingRange range, const std::string& name, const std::vector<std::string>& awaited) {
  const auto is_spare = [&](const std::string& lost) {
    return std::ranges::count(awaited, lost, lower_ascii) == 0;
  };
  const std::set<std::string>& listed = at(range.first).forgotten;
  if (listed.size() == RangeState::max_forgotten && !listed.contains(lower_ascii(name)))
    update(range, [&](RangeState& state) { std::erase_if(state.forgotten, is_spare); });
  learn({{range, {.sets = at(range.first).sets, .forgotten = {lower_ascii(name)}}}});
}

void RangeTable::promise(const RangePiece& piece, Callback<void> done) {
  learn({piece});
  if (update(piece.range, [&](RangeState& state) { state.promise(piece.value, *piece.value.promised); })) {
    save();
    changed();
  }
  local_store_.write({}, std::move(done));
}

void RangeTable::accept(const RangePiece& piece, Callback<void> done) {
  const Ballot ballot = piece.value.promised->ballot;
  if (update(piece.range, [&](RangeState& state) { state.accept(piece.value, ballot); }) || unsaved_) save();
  local_store_.write({}, std::move(done));
}

void RangeTable::make_room() {
  if (states_.size() <= max_pointers) return;
  std::vector<RangePiece> pointers = states_.pieces(whole_ring);
  std::erase_if(pointers, [&](const RangePiece& each) {
    return each.value.sets.empty() || binds(each.value) || overlay_.ring.owns(each.range.first) ||
           overlay_.ring.owns(each.range.last);
  });
  std::ranges::stable_sort(pointers, std::greater(),
                           [](const RangePiece& each) { return each.value.current()->epoch; });
  for (; pointers.size() > max_pointers; pointers.pop_back()) {
    dropped_epoch_ = std::max(dropped_epoch_, pointers.back().value.current()->epoch);
    states_.assign(pointers.back().range, {});
  }
}

void RangeTable::save() {
  encoded_sets_.clear();
  wire::RangeTable stored;
  stored.set_disk_id(disk_id_);
  stored.set_upgraded_at(upgraded_at_);
  stored.set_dropped_epoch(dropped_epoch_);
  stored.set_rolled_back(rolled_back_);
  for (const RangePiece& each : states_.pieces(whole_ring)) {
    if (each.value != RangeState()) encode_piece(each, *stored.add_ranges());
  }
  unsaved_ = false;
  local_store_.keep(range_table_key(), encode(stored));
}

}  // namespace chordd
