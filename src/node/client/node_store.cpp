// The calls of Node that go through the whole store.

#include <algorithm>

#include "node/api/api_conversions.hpp"
#include "node/client/backup_file.hpp"
#include "node/client/node_state.hpp"
#include "proto/backup.pb.h"

namespace chord {
namespace {

using chordd::Client;

/// Calls `take` with the entries of each page, as they come. The result is provisional if any page was.
Result<void> scan(Client& client, api::Request request, Node::Timeout timeout,
                  const std::function<Result<void>(const backup::Entries&, std::string_view)>& take) {
  bool provisional = false;
  do {
    const auto answer = client.call(request, timeout);
    if (!answer) return answer.error();
    backup::Entries entries;
    if (!entries.ParseFromString(answer->payload)) return chordd::malformed_answer();
    if (auto taken = take(entries, answer->payload); !taken) return taken;
    provisional = provisional || answer.provisional();
    request.mutable_scan()->set_cursor(answer->response.cursor());
  } while (!request.scan().cursor().empty());
  return Result<void>().marked(provisional);
}

void count(const backup::Entries& entries, Transferred& total) {
  for (const backup::Entry& each : entries.entries()) {
    if (each.has_key()) ++total.keys;
    // The last failure of a job is an entry too, whose queue has an "@" in its name.
    if (each.has_queue() && each.queue().find('@') == std::string::npos) ++total.jobs;
  }
}

/// Adds a part to the range that it continues.
void append(std::vector<StoreRange>& ranges, StoreRange part) {
  const auto facts = [](const StoreRange& it) {
    return std::tie(it.owner, it.condition, it.holders, it.awaited);
  };
  if (ranges.empty() || facts(ranges.back()) != facts(part)) {
    if (!ranges.empty() && ranges.back().last >= part.first && part.first > ranges.back().first)
      ranges.back().last = part.first - 1;
    return ranges.push_back(std::move(part));
  }
  ranges.back().last = part.last;
  ranges.back().keys += part.keys;
  ranges.back().jobs += part.jobs;
  ranges.back().bytes += part.bytes;
  ranges.back().provisional_writes += part.provisional_writes;
}

Result<void> restore(Client& client, const std::string& block, Node::Timeout timeout, Transferred& total) {
  backup::Entries all;
  if (!all.ParseFromString(block))
    return Error{ErrorCode::Failed, "the backup is damaged: a block is malformed"};
  bool provisional = false;
  for (auto entry = all.mutable_entries()->begin(); entry != all.mutable_entries()->end();) {
    backup::Entries batch;
    for (; entry != all.mutable_entries()->end() &&
           std::cmp_less(batch.entries_size(), chordd::limits::jobs_at_once);
         ++entry)
      *batch.add_entries() = std::move(*entry);
    api::Request request;
    request.mutable_restore();
    const auto answer = client.call(std::move(request), timeout, batch.SerializeAsString());
    if (!answer)
      return Error{answer.error().code,
                   answer.error().message + "; the block that it failed in may be stored in part"};
    provisional = provisional || answer.provisional();
    count(batch, total);
  }
  return Result<void>().marked(provisional);
}

Result<std::map<std::string, QueueStat>> list_queues(Node& node, Client& client, api::Request request,
                                                     Node::Timeout timeout) {
  request.mutable_scan()->set_queues(true);
  std::map<std::string, QueueStat> queues;
  const auto scanned = scan(client, request, timeout, [&](const backup::Entries& entries, std::string_view) {
    for (const backup::Entry& each : entries.entries()) queues.try_emplace(each.queue());
    return Result<void>();
  });
  if (!scanned) return scanned.error();
  bool provisional = scanned.provisional();
  for (auto& [name, stat] : queues) {
    const auto counted = node.queue_stat(name, timeout, chordd::from_api(request.consistency()));
    if (!counted) return counted.error();
    stat = *counted;
    provisional = provisional || counted.provisional();
  }
  std::erase_if(queues, [](const auto& entry) {
    const QueueStat& stat = entry.second;
    return stat.ready + stat.leased + stat.delayed + stat.workers == 0;
  });
  return Result<std::map<std::string, QueueStat>>(std::move(queues)).marked(provisional);
}

}  // namespace

Result<std::map<std::string, QueueStat>> Node::queues(Timeout timeout, Consistency consistency) {
  const auto request = state_->request_with(consistency);
  if (!request) return request.error();
  return list_queues(*this, state_->client, *request, timeout);
}

Result<std::map<std::string, QueueStat>> Node::own_queues(Timeout timeout) {
  auto request = state_->request_with(Consistency::Stale);
  if (!request) return request.error();
  request->mutable_scan()->set_own(true);
  return list_queues(*this, state_->client, *request, timeout);
}

Result<std::vector<std::string>> Node::keys(std::string_view prefix, Timeout timeout,
                                            Consistency consistency) {
  auto request = state_->request_with(consistency);
  if (!request) return request.error();
  request->mutable_scan()->set_prefix(std::string(prefix));
  std::vector<std::string> keys;
  const auto scanned =
      scan(state_->client, *request, timeout, [&](const backup::Entries& entries, std::string_view) {
        for (const backup::Entry& each : entries.entries()) keys.push_back(each.key());
        return Result<void>();
      });
  if (!scanned) return scanned.error();
  std::ranges::sort(keys);
  return Result<std::vector<std::string>>(std::move(keys)).marked(scanned.provisional());
}

Result<std::vector<StoreRange>> Node::store_status(Timeout timeout) {
  std::vector<StoreRange> ranges;
  std::string cursor;
  do {
    api::Request request;
    request.set_store_status(cursor);
    const auto answer = state_->client.call(std::move(request), timeout);
    if (!answer) return answer.error();
    append(ranges, chordd::from_api(answer->response.store_range()));
    cursor = answer->response.store_range().cursor();
  } while (!cursor.empty());
  return ranges;
}

Result<void> Node::forget(const std::string& name, Timeout timeout) {
  return chordd::tell(state_->client, timeout, [&](api::Request& request) { request.set_forget(name); });
}

Result<Transferred> Node::export_store(std::ostream& out, Timeout timeout, Consistency consistency) {
  auto request = state_->request_with(consistency);
  if (!request) return request.error();
  request->mutable_scan()->set_everything(true);
  chordd::BackupWriter writer(out);
  Transferred total;
  const auto scanned =
      scan(state_->client, *request, timeout, [&](const backup::Entries& entries, std::string_view bytes) {
        count(entries, total);
        return writer.add(bytes);
      });
  if (const auto finished = scanned ? writer.finish() : scanned; !finished) return finished.error();
  return Result<Transferred>(total).marked(scanned.provisional());
}

Result<Transferred> Node::import_store(std::istream& in, Timeout timeout) {
  chordd::BackupReader reader(in);
  Transferred total;
  for (bool provisional = false;;) {
    const Result<std::string> block = reader.next();
    if (block && block->empty()) return Result<Transferred>(total).marked(provisional);
    const Result<void> restored = block ? restore(state_->client, *block, timeout, total) : block.error();
    provisional = provisional || restored.provisional();
    if (restored) continue;
    // Whatever is wrong with an entry, it is the file's fault and not the caller's.
    const ErrorCode code =
        restored.error().code == ErrorCode::InvalidArgument ? ErrorCode::Failed : restored.error().code;
    return chordd::make_error(code, "{}; imported before that: {} keys and {} jobs", restored.error().message,
                              total.keys, total.jobs);
  }
}

}  // namespace chord
