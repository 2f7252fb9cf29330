#include "services/records/range_sync.hpp"

#include <algorithm>
#include <map>

#include "core/digest.hpp"

namespace chordd {
namespace {

std::string digest_of(const std::vector<Record>& heads) {
  std::string all;
  for (const Record& head : heads)
    all += fmt::format("{:x} {:x} {:x} {}", head.version.time, head.version.nonce, head.key.size(), head.key);
  return sha256(all);
}

}  // namespace

Duration batch_timeout(const Overlay& overlay) {
  return 2min + overlay.rpc.upkeep_timeout();
}

void fill_batch(const RecordBackend& disk, std::deque<std::string>& keys, WireRecords& batch) {
  for (std::size_t bytes = 0; !keys.empty() && bytes < batch_bytes; keys.pop_front()) {
    const auto record = disk.find(keys.front(), true);
    if (!record) continue;
    encode_record(*record, disk.now(), *batch.Add());
    bytes += record->weight();
  }
}

std::shared_ptr<RangeSync> RangeSync::start(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                                            Plan plan, Callback<Outcome> done) {
  auto made = std::make_shared<RangeSync>(overlay, local_store, time, std::move(plan), std::move(done));
  made->compare();
  return made;
}

RangeSync::RangeSync(Overlay& overlay, LocalStore& local_store, VersionClock& time, Plan plan,
                     Callback<Outcome> done)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      plan_(std::move(plan)),
      done_(std::move(done)) {}

wire::Listing RangeSync::answer(const RecordBackend& disk, const wire::Compare& question) {
  const std::vector<Record> heads =
      disk.scan({question.from(), question.before()}, 2 * heads_per_page, false);
  if (const auto trouble = disk.trouble()) return refusing<wire::Listing>(*trouble);
  wire::Listing listing;
  listing.set_same(digest_of(heads) == question.digest());
  if (listing.same()) return listing;
  listing.set_before(heads.size() == 2 * heads_per_page ? key_after(heads.back().key) : question.before());
  for (const Record& head : heads) encode_head(head, *listing.add_heads());
  return listing;
}

template <class Answer, class Question>
void RangeSync::ask(const Question& question, std::function<void(const Answer&)> then) {
  Rpc::Addressee partner(plan_.partner);
  partner.header.set_data(std::is_same_v<Question, wire::Copy>);
  partner.header.set_background(true);
  overlay_.rpc.ask<Answer>(std::move(partner), question, batch_timeout(overlay_), requests_,
                           [this, then = std::move(then)](const Result<Answer>& answer) {
                             const auto keep_alive = shared_from_this();
                             if (!answer) return done_(answer.error());
                             outcome_.incomplete = outcome_.incomplete || answer->has_refusal();
                             then(*answer);
                           });
}

void RangeSync::advance() {
  if (!to_pull_.empty()) return pull();
  if (!to_push_.empty()) return push();
  if (!plan_.ranges.empty()) return compare();
  if (!plan_.pull) return finish();
  // What was not fetched, because this peer has it, may not be on its disk yet.
  local_store_.write({}, [weak = weak_from_this()](const Result<void>& written) {
    const auto self = weak.lock();
    if (!self) return;
    self->outcome_.incomplete = self->outcome_.incomplete || !written;
    self->finish();
  });
}

void RangeSync::finish() {
  outcome_.incomplete = outcome_.incomplete || env_.disk.trouble();
  done_(outcome_);
}

void RangeSync::compare() {
  const KeyRange& range = plan_.ranges.back();
  const std::vector<Record> own = env_.disk.scan(range, heads_per_page, false);
  wire::Compare question;
  question.set_from(range.from);
  question.set_before(own.size() == heads_per_page ? key_after(own.back().key) : range.before);
  question.set_digest(digest_of(own));
  ask<wire::Listing>(question, [this, own, before = question.before()](const wire::Listing& listing) {
    on_listing(own, before, listing);
  });
}

void RangeSync::on_listing(const std::vector<Record>& own, const std::string& before,
                           const wire::Listing& listing) {
  if (listing.has_refusal()) return done_(outcome_);
  time_.observe(listing.time());
  outcome_.established = listing.established();
  KeyRange& range = plan_.ranges.back();
  const std::string& end = listing.same() ? before : listing.before();
  if (end > before || (end <= range.from && end != before) ||
      static_cast<std::size_t>(listing.heads_size()) > 2 * heads_per_page) {
    ++env_.counters.frames_malformed;
    return done_(Error{ErrorCode::Failed, "the answer was malformed"});
  }
  std::map<std::string_view, Version> theirs;
  for (const wire::Record& head : listing.heads()) {
    theirs[head.key()] = version_of(head);
    const bool asked_for = head.key() >= range.from && head.key() < end;
    if (plan_.pull && asked_for && local_store_.version(head.key()) < version_of(head))
      to_pull_.push_back(head.key());
  }
  for (const Record& head : own) {
    if (plan_.push && !listing.same() && head.key < end && theirs[head.key] < head.version)
      to_push_.push_back(head.key);
  }
  range.from = end;
  if (range.from >= range.before) plan_.ranges.pop_back();
  advance();
}

void RangeSync::push() {
  wire::Copy question;
  question.set_bequest(plan_.bequest);
  fill_batch(env_.disk, to_push_, *question.mutable_records());
  env_.counters.records_repaired += static_cast<std::uint64_t>(question.records_size());
  ask<wire::Written>(question, [this](const wire::Written& answer) {
    if (plan_.bequest && answer.has_refusal()) return finish();
    advance();
  });
}

void RangeSync::pull() {
  wire::Fetch question;
  for (const std::string& key : to_pull_)
    encode_head({key, local_store_.version(key)}, *question.add_heads());
  ask<wire::Records>(question, [this](const wire::Records& answer) {
    const auto records = decode_records(answer.records(), env_.disk.now());
    if (answer.has_refusal()) return done_(outcome_);
    if (!records || answer.count() == 0 || answer.count() > to_pull_.size()) {
      ++env_.counters.frames_malformed;
      return done_(Error{ErrorCode::Failed, "the answer was malformed"});
    }
    to_pull_.erase(to_pull_.begin(), to_pull_.begin() + answer.count());
    env_.counters.records_repaired += records->size();
    local_store_.write(*records,
                       [weak = weak_from_this(), any = !records->empty()](const Result<void>& written) {
                         const auto self = weak.lock();
                         if (!self) return;
                         self->outcome_.pulled = self->outcome_.pulled || (any && written);
                         self->outcome_.incomplete = self->outcome_.incomplete || !written;
                         self->advance();
                       });
  });
}

}  // namespace chordd
