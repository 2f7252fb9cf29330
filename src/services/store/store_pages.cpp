#include "services/store/store_pages.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

/// The end of a page is some record's key, which a limited member may have no right to see.
void end_at_an_id(const wire::Page& page, wire::Records& answer) {
  std::string& before = *answer.mutable_page_end()->mutable_before();
  if (before.size() <= all_keys().before.size()) return;
  const RingId id = position_of(before);
  // So many records at one ID are jobs, which come after any key of the store.
  before = id == cursor_position(page.from()) ? keys_of({id, id}).before : keys_of({id, id}).from;
  while (!answer.records().empty() && answer.records().rbegin()->key() >= before)
    answer.mutable_records()->RemoveLast();
}

}  // namespace

StorePages::StorePages(Overlay& overlay, const KnownPeers& known_peers, const VersionClock& time,
                       const AntiEntropy& anti_entropy, const RangeTable& table, RangeKeeper& keeper,
                       QuorumReader& reader)
    : overlay_(overlay),
      env_(overlay.env),
      known_peers_(known_peers),
      time_(time),
      anti_entropy_(anti_entropy),
      table_(table),
      keeper_(keeper),
      reader_(reader) {}

void StorePages::on_read(const Caller& caller, const wire::Read& question) {
  const wire::Page& page = question.page();
  const RingId id = position_of(question.key());
  if (page.from().size() > 2 * limits::key || cursor_position(page.from()) != id ||
      (page.content() == wire::Page::FORGET && !Name::parse(page.name()))) {
    ++env_.counters.frames_malformed;
    return;
  }
  const bool of_holders = page.content() == wire::Page::STATUS || page.content() == wire::Page::FORGET;
  keeper_.when_ready(id, of_holders ? RangeKeeper::Need::Findings : RangeKeeper::Need::Read,
                     [=, this] { answer(caller, question); });
}

void StorePages::answer(const Caller& caller, const wire::Read& question) {
  const wire::Page& page = question.page();
  const RingId id = position_of(question.key());
  RingRange range{id, table_.states().range_at(id).last};
  if (overlay_.self.ring_id() >= id) range.last = std::min(range.last, overlay_.self.ring_id());
  const auto reply = [this, caller](const Result<wire::Records>& answer) {
    overlay_.rpc.reply(caller, answer ? *answer : refusing<wire::Records>(answer.error()));
  };
  if (page.content() == wire::Page::FORGET) return reply(forget(range, page.name()));
  const bool at_hand = page.content() == wire::Page::STATUS || question.consistency() == wire::STALE;
  overlay_.rpc.ignore_repeats(caller);
  reader_.read_page({page.from(), keys_of(range).before}, id, page.content() == wire::Page::RECORDS, at_hand,
                    [=, this](const Result<QuorumReader::Reading>& reading) {
                      Result<wire::Records> filled =
                          reading ? fill(question, range, *reading) : reading.error();
                      if (filled && overlay_.roster.is_limited(caller.peer))
                        end_at_an_id(question.page(), *filled);
                      reply(filled);
                    });
}

Result<wire::Records> StorePages::fill(const wire::Read& question, RingRange range,
                                       const QuorumReader::Reading& reading) {
  const wire::Page& page = question.page();
  wire::Records answer;
  answer.mutable_page_end()->set_before(reading.merged.before());
  answer.mutable_page_end()->set_time(time_.now());
  if (page.content() == wire::Page::STATUS) {
    describe(range, reading.merged, *answer.mutable_page_end());
    return answer;
  }
  const bool unrecorded = keeper_.rule(range.first) == RangeKeeper::Rule::FirstRelease;
  if (unrecorded && question.consistency() != wire::STALE)
    return Error{ErrorCode::Unreachable,
                 "some of the store is still kept as by release 0.1, which cannot vouch for a listing; see "
                 "'chordctl store status'"};
  const auto unmerged = [&](const wire::Record& each) { return is_unmerged(each); };
  // One holder of two can vouch that nothing safe is missing, but not that a provisional write will last.
  if (unrecorded || !reading.vouched || std::ranges::any_of(reading.merged.records(), unmerged)) {
    if (const auto refusal = keeper_.refusal(range.first, from_wire(question.consistency()), reading.vouched))
      return *refusal;
    // Monitoring lists the queues from the copy at hand, all the time.
    const bool routine = page.content() == wire::Page::QUEUES && question.consistency() == wire::STALE;
    if (!routine) ++env_.counters.reads_provisional;
    answer.set_provisional(true);
  }
  if (page.content() == wire::Page::QUEUES) {
    list_queues(page.from(), reading.merged, answer);
    return answer;
  }
  for (const wire::Record& each : reading.merged.records()) {
    const auto key = split_value_key(each.key());
    const bool wanted = page.content() == wire::Page::RECORDS || (key && key->starts_with(page.prefix()));
    if (wanted && !each.dead()) *answer.add_records() = each;
  }
  return answer;
}

void StorePages::list_queues(const std::string& from, const wire::Records& found,
                             wire::Records& answer) const {
  std::string& before = *answer.mutable_page_end()->mutable_before();
  std::set<std::string> names;
  for (const wire::Record& each : found.records()) {
    const auto parts = split_queue_key(each.key());
    if (!parts) continue;
    const bool is_job = without_annex(parts->first) == parts->first;
    if (is_job && each.dead()) continue;
    if (is_job) names.emplace(parts->first);
    // The rest of its records would say nothing new.
    before = std::max(before, queue_keys(parts->first).before);
  }
  for (const std::string& name : awaited_queues()) {
    if (const std::string key = job_key(name, {}); key >= from && key < before) names.insert(name);
  }
  for (const std::string& name : names) answer.add_records()->set_key(job_key(name, {}));
}

bool StorePages::is_unmerged(const wire::Record& record) const {
  const RingId id = position_of(record.key());
  return is_provisional(record.note()) && keeper_.lacks_majority(id) &&
         keeper_.awaits_merge(id, record.time());
}

void StorePages::describe(RingRange range, const wire::Records& found, wire::PageEnd& end) const {
  for (const wire::Record& each : found.records()) {
    if (is_unmerged(each)) end.set_provisional_writes(end.provisional_writes() + 1);
    if (each.dead()) continue;
    if (split_value_key(each.key())) end.set_keys(end.keys() + 1);
    if (split_job_key(each.key())) end.set_jobs(end.jobs() + 1);
    end.set_bytes(end.bytes() + each.size());
  }
  const std::string& own_name = overlay_.self.contact().name.text();
  end.set_owner(own_name);
  end.set_last(range.last.value);
  end.set_condition(static_cast<std::uint32_t>(keeper_.condition(range.first)));
  if (keeper_.rule(range.first) != RangeKeeper::Rule::Recorded) {
    end.add_holders(own_name);
    for (const Contact& each : anti_entropy_.replicas()) end.add_holders(each.name.text());
    if (keeper_.condition(range.first) != chord::RangeCondition::Unreadable) return;
    for (const std::string& each : keeper_.awaited(range.first)) end.add_awaited(each);
    return;
  }
  const RangeHealth& health = keeper_.health().at(range.first);
  for (const std::string& each : health.present) end.add_holders(each);
  for (const std::string& each : keeper_.awaited(range.first)) end.add_awaited(each);
}

Result<wire::Records> StorePages::forget(RingRange range, const std::string& name) {
  wire::Records answer;
  wire::PageEnd& end = *answer.mutable_page_end();
  end.set_before(keys_of(range).before);
  const RangeHealth& health = keeper_.health().at(range.first);
  if (keeper_.forget(range, name)) {
    // The operator asks again until the range has its new set.
    end.set_host(health.majority || all_forgotten(health, table_.at(range.first))
                     ? wire::PageEnd::BEING_REPLACED
                     : wire::PageEnd::FORGOTTEN);
  } else if (std::ranges::count(health.present, lower_ascii(name), lower_ascii) > 0) {
    end.set_host(wire::PageEnd::PRESENT);
  } else if (remembers(*Name::parse(name))) {
    end.set_host(wire::PageEnd::NOT_NEEDED);
  }
  return answer;
}

bool StorePages::remembers(const Name& name) const {
  return std::ranges::any_of(known_peers_.seeds(),
                             [&](const Seed& each) { return each.contact.name == name; });
}

}  // namespace chordd
