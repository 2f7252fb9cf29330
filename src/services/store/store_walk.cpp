#include "services/store/store_walk.hpp"

#include <algorithm>

#include "core/destination.hpp"
#include "core/text.hpp"
#include "proto/queue.pb.h"

namespace chordd {
namespace {

using chord::Consistency;
using StatusPage = std::pair<chord::StoreRange, std::string>;

constexpr std::size_t max_names_in_a_range = 16;
/// By which the ring time of an owner may lag behind that of the owner before it.
constexpr auto ring_time_lag = static_cast<std::uint64_t>(Duration(2s).count());

std::string cursor_at(const std::string& key) {
  return key >= all_keys().before ? std::string() : key;
}

std::vector<std::string> names_in(const google::protobuf::RepeatedPtrField<std::string>& texts) {
  std::vector<std::string> names;
  for (const std::string& each : texts) {
    if (Name::parse(each) && names.size() < max_names_in_a_range) names.push_back(each);
  }
  return names;
}

void add_key(std::string_view key, const wire::Record& record, chord::backup::Entries& entries) {
  chord::backup::Entry& entry = *entries.add_entries();
  entry.set_key(std::string(key));
  entry.set_value(record.value());
  if (record.has_life_ms())
    entry.set_ttl_ms(static_cast<std::uint64_t>(std::max<std::int64_t>(record.life_ms(), 1)));
}

void add_job(std::string_view queue, const Version& id, const wire::Record& record,
             chord::backup::Entries& entries) {
  auto note = note_in<wire::JobNote>(record.note());
  chord::backup::Entry& entry = *entries.add_entries();
  entry.set_queue(std::string(queue));
  entry.set_value(record.value());
  entry.set_time(id.time);
  entry.set_nonce(id.nonce);
  entry.set_tries(note.tries());
  entry.set_most_tries(note.most_tries());
  if (without_annex(queue) != queue) return;
  // An import may have to give the job another nonce.
  note.set_id(public_id(id, note));
  note.clear_tries();
  note.clear_most_tries();
  note.clear_lease_ms();
  note.clear_provisional();
  entry.set_note(note.SerializeAsString());
}

StoreWalk::Page to_page(wire::Cursor cursor, const wire::Records& answer) {
  StoreWalk::Page page;
  cursor.set_from(answer.page_end().before());
  for (const wire::Record& each : answer.records()) {
    if (const auto key = split_value_key(each.key())) add_key(*key, each, page.entries);
    const auto job = split_queue_key(each.key());
    if (!job) continue;
    const auto& [queue, id] = *job;
    if (without_annex(queue) != queue) {
      if (queue == failures_annex(without_annex(queue))) add_job(queue, id, each, page.entries);
      continue;
    }
    if (cursor.queue() != queue) {
      cursor.set_queue(std::string(queue));
      cursor.set_reached_at(answer.page_end().time() + ring_time_lag);
    }
    if (check_queue(queue)) add_job(queue, id, each, page.entries);
    if (id.time > cursor.reached_at()) cursor.set_from(std::max(cursor.from(), queue_keys(queue).before));
  }
  if (!cursor_at(cursor.from()).empty()) page.cursor = cursor.SerializeAsString();
  return page;
}

}  // namespace

struct StoreWalk::Forgetting {
  std::string name;
  Duration timeout{};
  Callback<void> done;
  std::string cursor;
  /// Until then it waits for ranges to get their new sets.
  TimePoint deadline;
  wire::PageEnd::Host best = wire::PageEnd::UNKNOWN;
};

void StoreWalk::ask(wire::Page page, Consistency consistency, Duration timeout,
                    Callback<wire::Records> done) {
  const RingId id = cursor_position(page.from());
  wire::Read question;
  // A key that no record has, at that ID.
  question.set_key(keys_of({id, id}).from + "..");
  question.set_consistency(to_wire(consistency));
  const std::string from = page.from();
  *question.mutable_page() = std::move(page);
  store_.ask<wire::Records>(id, std::move(question), env_.now() + timeout,
                            [from, done = std::move(done)](const Result<wire::Records>& answer) {
                              if (answer && answer->has_page_end() && answer->page_end().before() <= from)
                                return done(Error{ErrorCode::Failed, "the answer was malformed"});
                              done(answer);
                            });
}

void StoreWalk::pass_first_release(const std::string& from, Duration timeout,
                                   Callback<chord::StoreRange> done) {
  const RingId first = cursor_position(from);
  overlay_.lookup.find_owner(
      first, timeout, [first, done = std::move(done)](const Result<FoundOwner>& owner) {
        if (!owner) return done(owner.error());
        const RingId last = owner->contact.ring_id >= first ? owner->contact.ring_id : RingId{UINT64_MAX};
        const std::string& name = owner->contact.name.text();
        done(chord::StoreRange{first.value, last.value, name, chord::RangeCondition::FirstRelease, {name}});
      });
}

std::optional<std::string> StoreWalk::next_own_key(const std::string& from) const {
  if (!overlay_.ring.member()) return std::nullopt;
  for (const KeyRange& range : keys_of_arc(overlay_.ring.arc_start(), overlay_.self.ring_id())) {
    // A range begins just beyond the keys of the ID before it.
    const RingId first = range.from.empty() ? RingId{} : position_of(range.from) + 1;
    if (!range.from.empty() && first == RingId{}) continue;
    if (from < range.before) return std::max(from, keys_of({first, first}).from);
  }
  return std::nullopt;
}

void StoreWalk::page(const Query& query, Duration timeout, const Callback<Page>& done) {
  wire::Cursor cursor;
  if (!parse(cursor, query.cursor) || cursor.from().size() > 2 * limits::key)
    return store_.later([done] { done(invalid("the cursor is not one that a page has given")); });
  if (query.own) {
    const auto from = next_own_key(cursor.from());
    if (!from) return overlay_.deferred.call(done, Page());
    cursor.set_from(*from);
  }
  wire::Page page;
  page.set_content(query.queues       ? wire::Page::QUEUES
                   : query.everything ? wire::Page::RECORDS
                                      : wire::Page::KEYS);
  page.set_from(cursor.from());
  page.set_prefix(query.prefix);
  ask(page, query.consistency, timeout, [=, this](const Result<wire::Records>& answer) {
    if (!answer) return done(answer.error());
    if (answer->has_page_end())
      return done(Result<Page>(to_page(cursor, *answer)).marked(answer->provisional()));
    pass_first_release(cursor.from(), timeout, [done](const Result<chord::StoreRange>& range) {
      if (!range) return done(range.error());
      done(make_error(ErrorCode::Failed,
                      "the super peer {} runs release 0.1, which cannot list what it holds; upgrade it",
                      quote(range->owner)));
    });
  });
}

void StoreWalk::status(const std::string& cursor, Duration timeout, const Callback<StatusPage>& done) {
  if (cursor.size() > 2 * limits::key)
    return store_.later([done] { done(invalid("the cursor is not one that a page has given")); });
  wire::Page page;
  page.set_content(wire::Page::STATUS);
  page.set_from(cursor);
  ask(page, Consistency::Usual, timeout, [=, this](const Result<wire::Records>& answer) {
    if (!answer) return done(answer.error());
    if (!answer->has_page_end()) {
      return pass_first_release(cursor, timeout, [done](const Result<chord::StoreRange>& range) {
        if (!range) return done(range.error());
        done(StatusPage(*range, cursor_at(keys_of({RingId{range->first}, RingId{range->last}}).before)));
      });
    }
    const wire::PageEnd& end = answer->page_end();
    const auto condition =
        std::min(end.condition(), static_cast<std::uint32_t>(chord::RangeCondition::FirstRelease));
    const chord::StoreRange range{cursor_position(cursor).value,
                                  end.last(),
                                  Name::parse(end.owner()) ? end.owner() : "",
                                  static_cast<chord::RangeCondition>(condition),
                                  names_in(end.holders()),
                                  names_in(end.awaited()),
                                  end.keys(),
                                  end.jobs(),
                                  end.bytes(),
                                  end.provisional_writes()};
    done(StatusPage(range, cursor_at(end.before())));
  });
}

void StoreWalk::forget(const std::string& name, Duration timeout, Callback<void> done) {
  forget_next(
      std::make_shared<Forgetting>(Forgetting{name, timeout, std::move(done), {}, env_.now() + timeout}));
}

void StoreWalk::forget_next(const std::shared_ptr<Forgetting>& forgetting) {
  wire::Page page;
  page.set_content(wire::Page::FORGET);
  page.set_from(forgetting->cursor);
  page.set_name(forgetting->name);
  ask(page, Consistency::Usual, forgetting->timeout, [this, forgetting](const Result<wire::Records>& answer) {
    if (!answer) return forgetting->done(answer.error());
    if (answer->has_page_end()) return on_forgotten(forgetting, answer->page_end());
    pass_first_release(forgetting->cursor, forgetting->timeout, [this, forgetting](const auto& range) {
      if (!range) return forgetting->done(range.error());
      wire::PageEnd end;
      if (lower_ascii(range->owner) == lower_ascii(forgetting->name)) end.set_host(wire::PageEnd::PRESENT);
      end.set_before(keys_of({RingId{range->first}, RingId{range->last}}).before);
      on_forgotten(forgetting, end);
    });
  });
}

void StoreWalk::on_forgotten(const std::shared_ptr<Forgetting>& forgetting, const wire::PageEnd& end) {
  forgetting->best = std::max(forgetting->best, end.host());
  // A range that takes longer to copy gets there by itself, and must not hold up the others.
  if (end.host() == wire::PageEnd::BEING_REPLACED && env_.now() < forgetting->deadline)
    return store_.later([this, forgetting] { forget_next(forgetting); });
  forgetting->cursor = cursor_at(end.before());
  if (!forgetting->cursor.empty()) return forget_next(forgetting);
  const std::string name = quote(forgetting->name);
  if (forgetting->best == wire::PageEnd::UNKNOWN)
    return forgetting->done(make_error(
        ErrorCode::UnknownName,
        "no range of the store knows {}; 'chordctl store status' names the hosts that are awaited", name));
  if (forgetting->best == wire::PageEnd::PRESENT)
    return forgetting->done(
        make_error(ErrorCode::InUse, "{} is running and holds data; stop it, and it hands that over", name));
  forgetting->done({});
}

}  // namespace chordd
