#include "node/server/api_store.hpp"

#include "core/destination.hpp"
#include "core/gather.hpp"
#include "peer/peer.hpp"

namespace chordd {
namespace {

using chord::backup::Entry;

/// With the tries, the lease and the marks that are added to it, it must fit a record's note.
constexpr std::size_t largest_restored_note = 44;

void answer_put(Peer& peer, const api::Request& request, const Payload& value, Duration timeout,
                const Respond& respond) {
  const std::size_t limit = peer.env.settings.limits_message;
  if (value.size() > limit) return respond.with(too_large(limit, "value"));
  if (request.put().ttl_ms() > whole_ms<std::uint64_t>(limits::max_life))
    return respond.with(invalid("a key lives for ten years at most, or for ever"));
  peer.store.client.put(request.put().key(), value.view(), std::chrono::milliseconds(request.put().ttl_ms()),
                        timeout, responding_with_copies(respond), from_api(request.consistency()));
}

void answer_scan(Peer& peer, const api::Request& request, Duration timeout, const Respond& respond) {
  const api::Scan& scan = request.scan();
  if (scan.prefix().size() > limits::key)
    return respond.with(invalid("a prefix has at most {} bytes, like a key", limits::key));
  const StoreWalk::Query query{scan.cursor(), scan.everything(),
                               scan.prefix(), from_api(request.consistency()),
                               scan.queues(), scan.own()};
  peer.store.walk.page(query, timeout, [respond](const Result<StoreWalk::Page>& page) {
    if (!page) return respond.with(page.error());
    api::Response response;
    response.set_cursor(page->cursor);
    response.set_provisional(page.provisional());
    respond(std::move(response), page->entries.SerializeAsString());
  });
}

void answer_store_status(Peer& peer, const std::string& cursor, Duration timeout, const Respond& respond) {
  using Part = std::pair<chord::StoreRange, std::string>;
  peer.store.walk.status(cursor, timeout,
                         responding<Part>(respond, [](const Part& part, api::Response& response) {
                           *response.mutable_store_range() = to_api(part.first);
                           response.mutable_store_range()->set_cursor(part.second);
                         }));
}

void answer_forget(Peer& peer, const std::string& name, Duration timeout, const Respond& respond) {
  if (const auto parsed = Name::parse(name); !parsed) return respond.with(parsed.error());
  peer.store.walk.forget(name, timeout, [respond](const Result<void>& result) { respond.with(result); });
}

Result<void> check_entry(const Entry& entry, std::size_t largest) {
  if (entry.value().size() > largest) return too_large(largest, entry.has_queue() ? "job" : "value");
  if (entry.ttl_ms() > whole_ms<std::uint64_t>(limits::max_life) || entry.time() >= latest_time / 2)
    return invalid("an entry's time is out of range");
  if (!entry.has_queue()) return check_key(entry.key());
  if (entry.note().size() > largest_restored_note) return invalid("an entry's note is too long");
  const std::string_view queue = without_annex(entry.queue());
  return check_queue(entry.queue() == failures_annex(queue) ? queue : entry.queue());
}

void answer_restore(Peer& peer, const Payload& payload, Duration timeout, const Respond& respond) {
  chord::backup::Entries entries;
  if (!parse(entries, payload.view()) || std::cmp_greater(entries.entries_size(), limits::jobs_at_once))
    return respond.with(invalid("a restore takes up to {} entries", limits::jobs_at_once));
  std::vector<const Entry*> keys;
  std::map<std::string_view, std::vector<const Entry*>> queues;
  for (const Entry& each : entries.entries()) {
    if (const auto checked = check_entry(each, peer.env.settings.limits_message); !checked)
      return respond.with(checked);
    if (each.has_queue()) {
      queues[each.queue()].push_back(&each);
    } else {
      keys.push_back(&each);
    }
  }
  if (entries.entries().empty()) return respond({});
  const auto done = gather_outcomes(keys.size() + queues.size(),
                                    [respond](const Result<void>& outcome) { respond.with(outcome); });
  StoreClient& store = peer.store.client;
  for (const Entry* each : keys)
    store.put(each->key(), each->value(), std::chrono::milliseconds(each->ttl_ms()), timeout, done);
  for (const auto& [queue, jobs] : queues) store.restore(jobs, timeout, done);
}

/// Empty if the request is not for the store.
std::optional<Result<void>> check_key_of(const api::Request& request) {
  if (request.consistency() == api::STALE && (request.has_put() || request.has_erase()))
    return invalid("only a read can be stale");
  if (request.has_put()) return check_key(request.put().key());
  if (request.has_get()) return check_key(request.get());
  if (request.has_erase()) return check_key(request.erase());
  if (request.has_scan() || request.has_store_status() || request.has_forget() || request.has_restore())
    return Result<void>();
  return std::nullopt;
}

}  // namespace

bool answer_store(Peer& peer, const api::Request& request, const Payload& payload, Duration timeout,
                  const Respond& respond) {
  auto checked = check_key_of(request);
  if (!checked) return false;
  if (const auto obstacle = *checked ? peer.obstacle() : std::nullopt) checked = *obstacle;
  if (!*checked) {
    respond.with(*checked);
    return true;
  }
  const chord::Consistency consistency = from_api(request.consistency());
  if (request.has_put()) answer_put(peer, request, payload, timeout, respond);
  if (request.has_get())
    peer.store.client.get(request.get(), timeout, responding_with_bytes(respond), consistency);
  if (request.has_erase())
    peer.store.client.erase(request.erase(), timeout, responding_with_copies(respond), consistency);
  if (request.has_scan()) answer_scan(peer, request, timeout, respond);
  if (request.has_store_status()) answer_store_status(peer, request.store_status(), timeout, respond);
  if (request.has_forget()) answer_forget(peer, request.forget(), timeout, respond);
  if (request.has_restore()) answer_restore(peer, payload, timeout, respond);
  return true;
}

}  // namespace chordd
