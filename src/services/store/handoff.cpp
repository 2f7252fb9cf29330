#include "services/store/handoff.hpp"

#include <algorithm>

namespace chordd {
namespace {

constexpr Backoff::Rule handoff_backoff{1s, 5min, 2};

}  // namespace

Handoff::Handoff(Overlay& overlay, LocalStore& local_store, const AntiEntropy& anti_entropy,
                 RangeTable& table)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      anti_entropy_(anti_entropy),
      table_(table),
      timer_(env_.clock, [this] { begin(); }) {
  overlay.rpc.serve(this, &Handoff::on_offer);
  overlay.ring.changed.connect([this] { retry_soon(); });
  overlay.self.moved.connect([this] { retry_soon(); });
  table.changed.connect([this] { retry_soon(); });
  local_store.changed.connect([this](const Record&, bool erased) {
    if (!erased && !under_way_)
      timer_.within(overlay_.ring.member() ? handoff_backoff.max : handoff_backoff.first);
  });
}

void Handoff::retry_soon() {
  backoff_.reset();
  strays_ = true;
  if (!local_store_.empty()) timer_.within(handoff_backoff.first);
}

std::string Handoff::end_of_arc(const std::string& key) const {
  const std::vector<KeyRange> ranges = keys_of_arc(overlay_.ring.arc_start(), overlay_.self.ring_id());
  return key < ranges.front().before ? ranges.front().before : ranges.back().before;
}

void Handoff::begin() {
  if (under_way_ || !overlay_.self.location()) return;
  under_way_ = true;
  strays_ = false;
  cursor_.clear();
  offer(1);
}

/// The first offer to an owner has one key, since most holders are replicas and have nothing more to say.
void Handoff::offer(std::size_t most) {
  std::vector<Record> heads = env_.disk.scan({cursor_, all_keys().before}, most, false);
  while (!heads.empty() && overlay_.ring.owns(position_of(heads.front().key))) {
    cursor_ = end_of_arc(heads.front().key);
    heads = env_.disk.scan({cursor_, all_keys().before}, 1, false);
  }
  if (heads.empty()) return finish(false);
  wire::Offer question;
  for (const Record& head : heads) encode_head(head, *question.add_heads());
  overlay_.rpc.ask<wire::Wanted>(position_of(heads.front().key), question, overlay_.rpc.upkeep_timeout(),
                                 [this, heads](const auto& answer) { on_wanted(heads, answer); });
}

void Handoff::on_wanted(std::vector<Record> heads, const Result<wire::Wanted>& answer) {
  if (!answer || answer->before() <= heads.front().key) return finish(true);
  if (answer->replica()) {
    cursor_ = answer->before();
    return offer(1);
  }
  std::erase_if(heads, [&](const Record& each) { return each.key >= answer->before(); });
  cursor_ = key_after(heads.back().key);
  const std::set<std::size_t> wanted(answer->wanted().begin(), answer->wanted().end());
  const std::set<std::size_t> outdated(answer->outdated().begin(), answer->outdated().end());
  std::vector<Record> spare;
  for (std::size_t i = 0; i < heads.size(); ++i) {
    if (wanted.contains(i)) wanted_.push_back(heads[i].key);
    const RingId id = position_of(heads[i].key);
    const bool kept = overlay_.ring.owns(id) || table_.binds(table_.at(id));
    if (!wanted.contains(i) && (answer->safe() || outdated.contains(i)) && !kept) spare.push_back(heads[i]);
  }
  local_store_.drop(spare);
  strays_ = strays_ || spare.size() < heads.size();
  send_wanted();
}

void Handoff::send_wanted() {
  wire::Write question;
  question.set_purpose(wire::Write::HAND_BACK);
  fill_batch(env_.disk, wanted_, *question.mutable_records());
  if (question.records().empty()) return offer(heads_per_page);
  env_.counters.records_repaired += static_cast<std::uint64_t>(question.records_size());
  Rpc::Addressee owner = Rpc::Addressee(position_of(question.records(0).key())).as_data();
  owner.header.set_background(true);
  overlay_.rpc.ask<wire::Written>(std::move(owner), question, batch_timeout(overlay_),
                                  [this](const auto& answer) {
                                    if (answer) {
                                      send_wanted();
                                    } else {
                                      finish(true);
                                    }
                                  });
}

void Handoff::finish(bool strays) {
  under_way_ = false;
  wanted_.clear();
  if (strays || strays_) {
    backoff_.grow(handoff_backoff);
  } else {
    backoff_.reset(handoff_backoff.max);
  }
  if (!local_store_.empty()) timer_.within(env_.random.jitter(backoff_.pause()));
}

void Handoff::on_offer(const Caller& caller, const wire::Offer& question) {
  const auto count = static_cast<std::size_t>(question.heads_size());
  if (count == 0 || count > heads_per_page || !is_record_key(question.heads(0).key())) {
    ++env_.counters.frames_malformed;
    return;
  }
  // A range that is on the move is being copied already. The holder asks again.
  if (!overlay_.ring.owns(position_of(question.heads(0).key())) || anti_entropy_.paused()) return;
  wire::Wanted answer;
  answer.set_before(end_of_arc(question.heads(0).key()));
  answer.set_replica(contains(anti_entropy_.replicas(), caller.peer) || caller.peer == overlay_.self.id());
  answer.set_safe(anti_entropy_.safe());
  for (int i = 0; i < question.heads_size() && question.heads(i).key() < answer.before() && !answer.replica();
       ++i) {
    const auto own = env_.disk.find(question.heads(i).key(), false);
    if (!own || own->version < version_of(question.heads(i)))
      answer.add_wanted(static_cast<std::uint32_t>(i));
    if (own && own->version > version_of(question.heads(i)))
      answer.add_outdated(static_cast<std::uint32_t>(i));
  }
  overlay_.rpc.reply(caller, answer);
}

}  // namespace chordd
