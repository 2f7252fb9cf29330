// The calls of Node for the store and the queues.

#include "node/client/node_state.hpp"
#include "services/messaging/bundle.hpp"

namespace chord {
namespace {

using chordd::ask;
using chordd::Client;
using chordd::tell;
using namespace std::chrono_literals;

/// Longer waits are made of several.
constexpr Node::Timeout max_wait = 4min;

Stored stored_in(const api::Response& response) {
  return {response.stored().copies()};
}

api::Request take_request(const std::string& queue, std::size_t most, Node::Timeout wait) {
  api::Request request;
  request.mutable_take()->set_queue(queue);
  request.mutable_take()->set_most(static_cast<std::uint32_t>(std::min(most, chordd::limits::jobs_at_once)));
  request.mutable_take()->set_wait_ms(static_cast<std::uint32_t>(std::clamp(wait, 0ms, max_wait).count()));
  return request;
}

std::vector<Job> jobs_in(const Client::Answer& answer) {
  const auto& list = answer.response.jobs().jobs();
  std::vector<Job> jobs;
  chordd::for_each_in_bundle(answer.payload, [&](std::string_view payload) {
    const auto index = static_cast<int>(jobs.size());
    if (index < list.size()) jobs.push_back({std::string(payload), list[index].tries(), list[index].token()});
  });
  return jobs;
}

api::Request settle_request(const std::vector<Job>& jobs, api::Settle::Verdict verdict) {
  api::Request request;
  request.mutable_settle()->set_verdict(verdict);
  for (const Job& job : jobs) request.mutable_settle()->add_tokens(job.token);
  return request;
}

Result<std::string> value_in(Result<Client::Answer> answer) {
  Result<std::string> value = answer ? Result<std::string>(std::move(answer->payload)) : answer.error();
  return std::move(value).marked(answer.provisional());
}

}  // namespace

Result<api::Request> Node::State::request_with(Consistency consistency) const {
  if (consistency != Consistency::Usual && api_version < 2)
    return Error{
        ErrorCode::Failed,
        "the daemon is of release 0.1, which has no strict or stale calls and no export; upgrade it"};
  api::Request request;
  request.set_consistency(static_cast<api::Consistency>(consistency));
  return request;
}

Result<Stored> Node::put(std::string_view key, std::string_view value, const PutOptions& options) {
  if (value.size() > max_message_bytes()) return chordd::too_large(max_message_bytes(), "value");
  if (options.ttl < 0ms) return chordd::invalid("a key cannot live for less than no time");
  if (const auto checked = chordd::check_key(key); !checked) return checked.error();
  const auto blank = state_->request_with(options.consistency);
  if (!blank) return blank.error();
  const auto fill = [&](api::Request& request) {
    request = *blank;
    request.mutable_put()->set_key(std::string(key));
    request.mutable_put()->set_ttl_ms(
        options.ttl == forever ? 0 : static_cast<std::uint64_t>(options.ttl.count()));
  };
  return ask(state_->client, options.timeout, fill, stored_in, value);
}

Result<std::string> Node::get(std::string_view key, Timeout timeout) {
  return get(key, timeout, Consistency::Usual);
}

Result<std::string> Node::get(std::string_view key, Timeout timeout, Consistency consistency) {
  if (const auto checked = chordd::check_key(key); !checked) return checked.error();
  auto request = state_->request_with(consistency);
  if (!request) return request.error();
  request->set_get(std::string(key));
  return value_in(state_->client.call(std::move(*request), timeout));
}

Result<void> Node::get(std::string_view key, std::function<void(const Result<std::string>&)> done,
                       Timeout timeout) {
  return get(key, std::move(done), timeout, Consistency::Usual);
}

Result<void> Node::get(std::string_view key, std::function<void(const Result<std::string>&)> done,
                       Timeout timeout, Consistency consistency) {
  if (auto checked = chordd::check_key(key); !checked) return checked;
  auto request = state_->request_with(consistency);
  if (!request) return request.error();
  request->set_get(std::string(key));
  const auto on_answer = [done = std::move(done)](const Result<Client::Answer>& answer) {
    if (!done) return;
    Result<std::string> value = answer ? Result<std::string>(answer->payload) : answer.error();
    done(std::move(value).marked(answer.provisional()));
  };
  return state_->client.begin(std::move(*request), timeout, {}, on_answer, true);
}

Result<Stored> Node::erase(std::string_view key, Timeout timeout) {
  return erase(key, timeout, Consistency::Usual);
}

Result<Stored> Node::erase(std::string_view key, Timeout timeout, Consistency consistency) {
  if (const auto checked = chordd::check_key(key); !checked) return checked.error();
  const auto blank = state_->request_with(consistency);
  if (!blank) return blank.error();
  const auto fill = [&](api::Request& request) {
    request = *blank;
    request.set_erase(std::string(key));
  };
  return ask(state_->client, timeout, fill, stored_in);
}

Result<Stored> Node::push(const std::string& queue, const std::vector<std::string>& jobs,
                          const PushOptions& options) {
  if (const auto checked = chordd::check_queue(queue); !checked) return checked.error();
  for (const std::string& job : jobs) {
    if (job.size() > max_message_bytes()) return chordd::too_large(max_message_bytes(), "job");
  }
  const auto blank = state_->request_with(options.consistency);
  if (!blank) return blank.error();
  const auto fill = [&](api::Request& request) {
    request = *blank;
    request.mutable_push()->set_queue(queue);
    request.mutable_push()->set_tries(options.tries);
  };
  const std::size_t max_bytes = std::min(max_message_bytes(), 256 * chordd::limits::kib);
  Result<Stored> stored = Stored();
  for (auto job = jobs.begin(); job != jobs.end() && stored;) {
    std::string bundle;
    for (std::size_t count = 0; job != jobs.end() && count < chordd::limits::jobs_at_once &&
                                (count == 0 || bundle.size() + job->size() < max_bytes);
         ++count) {
      chordd::append_to_bundle(bundle, *job++);
    }
    const bool provisional = stored.provisional();
    stored = ask(state_->client, options.timeout, fill, stored_in, bundle);
    if (stored && provisional) stored = std::move(stored).marked();
  }
  return stored;
}

Result<std::vector<Job>> Node::take(const std::string& queue, const TakeOptions& options) {
  for (Timeout left = options.wait;; left -= max_wait) {
    const auto answer = state_->client.call(take_request(queue, options.most, left), options.timeout);
    if (!answer) return answer.error();
    if (!answer->response.jobs().jobs().empty() || left <= max_wait)
      return Result<std::vector<Job>>(jobs_in(*answer)).marked(answer.provisional());
  }
}

Result<void> Node::finish(const std::vector<Job>& jobs, Timeout timeout) {
  return tell(state_->client, timeout,
              [&](api::Request& request) { request = settle_request(jobs, api::Settle::FINISHED); });
}

Result<void> Node::fail(const std::vector<Job>& jobs, Timeout timeout) {
  return tell(state_->client, timeout,
              [&](api::Request& request) { request = settle_request(jobs, api::Settle::FAILED); });
}

Result<void> Node::release(const std::vector<Job>& jobs, Timeout timeout) {
  return tell(state_->client, timeout,
              [&](api::Request& request) { request = settle_request(jobs, api::Settle::UNUSED); });
}

Result<void> Node::work(const std::string& queue, std::function<bool(const Job&)> handler) {
  if (auto checked = chordd::check_queue(queue); !checked) return checked;
  auto shared = handler ? std::make_shared<const State::Worker>(std::move(handler)) : nullptr;
  const std::lock_guard lock(state_->work_mutex);
  const auto [entry, is_new] = state_->workers.try_emplace(queue);
  entry->second.swap(shared);
  return is_new ? state_->take_next(queue) : Result<void>();
}

/// The daemon keeps trying for as long as the wait, so a failure does not make this spin.
Result<void> Node::State::take_next(const std::string& queue) {
  return client.begin(take_request(queue, 1, max_wait), max_wait, {},
                      [this, queue](const Result<Client::Answer>& answer) {
                        std::unique_lock lock(work_mutex);
                        const std::shared_ptr<const Worker> worker = workers.at(queue);
                        if (!worker) workers.erase(queue);
                        lock.unlock();
                        for (const Job& job : answer ? jobs_in(*answer) : std::vector<Job>()) {
                          const auto verdict = !worker          ? api::Settle::UNUSED
                                               : (*worker)(job) ? api::Settle::FINISHED
                                                                : api::Settle::FAILED;
                          static_cast<void>(client.begin(settle_request({job}, verdict), max_wait, {}, {}));
                        }
                        if (worker) static_cast<void>(take_next(queue));
                      });
}

Result<QueueStat> Node::queue_stat(const std::string& queue, Timeout timeout) {
  return queue_stat(queue, timeout, Consistency::Usual);
}

Result<QueueStat> Node::queue_stat(const std::string& queue, Timeout timeout, Consistency consistency) {
  const auto blank = state_->request_with(consistency);
  if (!blank) return blank.error();
  const auto fill = [&](api::Request& request) {
    request = *blank;
    request.set_queue_stat(queue);
  };
  const auto read = [](const api::Response& response) {
    const api::QueueStat& stat = response.queue_stat();
    return QueueStat{stat.ready(), stat.leased(), stat.copies()};
  };
  return ask(state_->client, timeout, fill, read);
}

}  // namespace chord
