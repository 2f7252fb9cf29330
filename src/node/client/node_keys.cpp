// The calls of Node for the keys of the store.

#include "core/destination.hpp"
#include "node/client/node_state.hpp"

namespace chord {
namespace {

using chordd::Client;
using namespace std::chrono_literals;

Stored stored_in(const api::Response& response) {
  return {response.stored().copies()};
}

Result<std::string> value_in(Result<Client::Answer> answer) {
  Result<std::string> value = answer ? Result<std::string>(std::move(answer->payload)) : answer.error();
  return std::move(value).marked(answer.provisional());
}

}  // namespace

Result<api::Request> Node::State::request_with(Consistency consistency) const {
  if (consistency != Consistency::Usual) {
    if (const auto able = require_version_2("strict or stale calls and no export"); !able)
      return able.error();
  }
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
  return chordd::ask(state_->client, options.timeout, fill, stored_in, value);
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
  return chordd::ask(state_->client, timeout, fill, stored_in);
}

}  // namespace chord
