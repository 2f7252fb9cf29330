#include "chord/node.hpp"

#include "core/destination.hpp"
#include "core/name.hpp"
#include "core/text.hpp"
#include "core/version.hpp"
#include "net/network_keys.hpp"
#include "net/sockets.hpp"
#include "node/api/socket_path.hpp"
#include "node/client/node_state.hpp"
#include "services/messaging/bundle.hpp"

namespace chord {
namespace {

using chordd::from_api;
using chordd::tell;
using std::chrono::microseconds;

/// As the services of NATS say that a request has failed.
constexpr const char* refusal_header = "Nats-Service-Error";

std::vector<Hop> hops_in(const api::Response& response) {
  std::vector<Hop> hops;
  for (const api::Hop& hop : response.trace().hops()) {
    hops.push_back({from_api(hop.peer()), microseconds(hop.rtt_us()), hop.answered()});
  }
  return hops;
}

}  // namespace

std::string_view version() {
  return chordd::version;
}

Result<std::string> make_network_key() {
  return chordd::generate_network_key();
}

Node::Node(std::unique_ptr<State> state) : state_(std::move(state)) {}
Node::Node(Node&&) noexcept = default;
Node& Node::operator=(Node&&) noexcept = default;
Node::~Node() = default;

Result<Node> Node::State::connect(Dial dial, Timeout timeout) {
  auto socket = dial();
  if (!socket) return socket.error();
  std::unique_ptr<State> state;
  try {
    state = std::make_unique<State>(std::move(dial), std::move(*socket));
  } catch (const std::system_error& error) {
    return chordd::make_error(ErrorCode::Failed, "descriptors or threads have run out: {}", error.what());
  }
  const auto hello = chordd::ask(
      state->client, timeout, [](api::Request& request) { request.mutable_hello(); },
      [](const api::Response& response) { return response.hello(); });
  if (!hello) return hello.error();
  state->client.set_daemon(*hello);
  return Node(std::move(state));
}

Result<Node> Node::connect(const std::string& socket, Timeout timeout) {
  const std::string path = socket.empty() ? chordd::socket_to_connect_to() : socket;
  return State::connect([path] { return chordd::connect_unix(path); }, timeout);
}

Result<void> Node::State::check_options(const Destination& to, const SendOptions& options) const {
  if (options.headers.empty() && options.reply_to.empty()) return {};
  const auto able = require_version_2("headers or topics to reply to");
  return able ? chordd::check_publishing(to, options) : able;
}

Result<void> Node::State::check_source(const Source& source) const {
  const bool is_new = source.kind == Source::Kind::Pattern || !source.group.empty();
  const auto able = is_new ? require_version_2("patterns or groups") : Result<void>();
  return able ? chordd::check_source(source) : able;
}

Result<void> Node::wait_ready(Timeout timeout) {
  return tell(state_->client, timeout, [](api::Request& request) { request.mutable_wait_ready(); });
}

Receipt Node::send(const Destination& to, std::string_view payload, const SendOptions& options) {
  if (payload.size() > max_message_bytes()) return chordd::receipt_in(chordd::too_large(max_message_bytes()));
  if (const auto checked = chordd::check_destination(to, options.channel); !checked) {
    return chordd::receipt_in(checked.error());
  }
  if (const auto checked = state_->check_options(to, options); !checked)
    return chordd::receipt_in(checked.error());
  std::string bundle;
  chordd::append_to_bundle(bundle, payload);
  const auto answer = state_->client.call(chordd::send_request(to, options), options.timeout, bundle);
  return answer ? chordd::receipt_in(answer->response) : chordd::receipt_in(answer.error());
}

Result<std::string> Node::request(const std::string& name, std::string_view payload,
                                  const SendOptions& options) {
  if (payload.size() > max_message_bytes()) return chordd::too_large(max_message_bytes(), "request");
  api::Request request;
  *request.mutable_request() = chordd::send_request(name, options).send();
  std::string bundle;
  chordd::append_to_bundle(bundle, payload);
  auto answer = state_->client.call(std::move(request), options.timeout, bundle);
  if (!answer) return answer.error();
  return std::move(answer->payload);
}

Result<Message> Node::ask(const std::string& topic, std::string_view payload, const SendOptions& options) {
  if (payload.size() > max_message_bytes()) return chordd::too_large(max_message_bytes(), "request");
  api::Request request;
  *request.mutable_ask() = chordd::send_request(Destination::topic(topic), options).send();
  std::string bundle;
  chordd::append_to_bundle(bundle, payload);
  const auto answer = state_->client.call(std::move(request), options.timeout, bundle);
  if (!answer) return answer.error();
  Message reply = from_api(answer->response.delivery());
  chordd::for_each_in_bundle(answer->payload, [&](std::string_view bytes) { reply.payload = bytes; });
  for (const auto& [name, value] : reply.headers) {
    if (name == refusal_header)
      return chordd::make_error(ErrorCode::Failed, "{} refused the request: {}", chordd::quote(reply.from),
                                printable(value));
  }
  return reply;
}

Result<void> Node::reply(const Message& request, std::string_view payload) {
  if (!request.reply_to.empty())
    return post(Destination::topic(request.reply_to), payload, {request.channel});
  if (request.token == 0 || request.scope == Scope::Stream)
    return chordd::invalid("that message is not a request");
  if (payload.size() > max_message_bytes()) return chordd::too_large(max_message_bytes(), "reply");
  api::Request call;
  call.set_reply(request.token);
  call.set_unanswered(true);
  return state_->client.begin(std::move(call), default_timeout, payload, {});
}

Result<void> Node::refuse(const Message& request, std::string_view reason) {
  if (!request.reply_to.empty()) {
    const Headers headers{{refusal_header, printable(reason.substr(0, chordd::limits::failure_reason))},
                          {std::string(refusal_header) + "-Code", "500"}};
    return post(Destination::topic(request.reply_to), {}, {.channel = request.channel, .headers = headers});
  }
  if (request.token == 0 || request.scope == Scope::Stream)
    return chordd::invalid("that message is not a request");
  if (auto able = state_->require_version_2("refusals"); !able) return able;
  api::Request call;
  call.mutable_refuse()->set_token(request.token);
  call.mutable_refuse()->set_reason(std::string(reason.substr(0, chordd::limits::failure_reason)));
  call.set_unanswered(true);
  return state_->client.begin(std::move(call), default_timeout, {}, {});
}

Result<void> Node::trust(const std::string& name, Timeout timeout) {
  return tell(state_->client, timeout, [&](api::Request& request) { request.set_trust(name); });
}

Result<void> Node::post(const Destination& to, std::string_view payload, const SendOptions& options,
                        std::function<void(const Receipt&)> done) {
  if (payload.size() > max_message_bytes()) return chordd::too_large(max_message_bytes());
  if (auto checked = state_->check_options(to, options); !checked) return checked;
  return state_->client.post(to, payload, options, std::move(done));
}

Result<void> Node::flush() {
  return state_->client.flush();
}

std::size_t Node::max_message_bytes() const {
  return state_->client.max_message_bytes();
}

Result<void> Node::listen(const Source& source, std::function<void(const Message&)> handler) {
  if (!handler) return chordd::invalid("listening needs a handler");
  if (auto checked = state_->check_source(source); !checked) return checked;
  state_->client.set_handler(chordd::source_key(source), std::move(handler));
  {
    const std::lock_guard lock(state_->mutex);
    state_->sources[chordd::source_key(source)] = chordd::to_api(source);
  }
  auto listening = tell(state_->client, default_timeout,
                        [&](api::Request& request) { *request.mutable_listen() = chordd::to_api(source); });
  if (!listening) static_cast<void>(unlisten(source));
  return listening;
}

Result<void> Node::unlisten(const Source& source) {
  state_->client.set_handler(chordd::source_key(source), nullptr);
  {
    const std::lock_guard lock(state_->mutex);
    state_->sources.erase(chordd::source_key(source));
  }
  return tell(state_->client, default_timeout,
              [&](api::Request& request) { *request.mutable_unlisten() = chordd::to_api(source); });
}

Result<void> Node::on_event(std::function<void(const Event&)> handler) {
  state_->client.set_handler(std::move(handler));
  {
    const std::lock_guard lock(state_->mutex);
    state_->watches_events = true;
  }
  return tell(state_->client, default_timeout, [](api::Request& request) { request.mutable_watch(); });
}

void Node::on_closed(std::function<void(const Error&)> handler) {
  state_->client.on_closed(std::move(handler));
}

void Node::enable_reconnect(std::function<void(bool connected)> on_change) {
  State& state = *state_;
  state.reconnects = true;
  const auto resume = [&state, on_change = std::move(on_change)](bool connected) {
    if (connected) state.resume_work();
    if (on_change) on_change(connected);
  };
  state.client.enable_reconnect(
      {[&state] { return state.dial(); }, [&state] { return state.restoring(); }, resume});
}

std::vector<api::Request> Node::State::restoring() {
  const std::lock_guard lock(mutex);
  std::vector<api::Request> requests;
  for (std::size_t count = 0; const auto& [token, lease] : leases) {
    if (count++ % chordd::limits::jobs_at_once == 0) requests.emplace_back();
    api::Jobs::Job& job = *requests.back().mutable_adopt()->add_jobs();
    job.set_token(token);
    job.set_lease(lease);
  }
  for (const auto& [key, source] : sources) *requests.emplace_back().mutable_listen() = source;
  if (watches_events) requests.emplace_back().mutable_watch();
  return requests;
}

Result<void> Node::State::require_version_2(std::string_view feature) const {
  if (client.api_version() >= 2) return {};
  return chordd::make_error(ErrorCode::Failed, "the daemon is of release 0.1, which has no {}; upgrade it",
                            feature);
}

Result<Status> Node::status(Timeout timeout) {
  return chordd::ask(
      state_->client, timeout, [](api::Request& request) { request.mutable_status(); },
      [](const api::Response& response) { return from_api(response.status()); });
}

Result<std::vector<LinkInfo>> Node::links(Timeout timeout) {
  const auto read = [](const api::Response& response) {
    std::vector<LinkInfo> links;
    for (const api::Link& link : response.links().links()) {
      const auto kind =
          api::Link::Kind_IsValid(link.kind()) ? static_cast<LinkKind>(link.kind()) : LinkKind::Other;
      links.push_back({from_api(link.peer()), kind, microseconds(link.rtt_us())});
    }
    return links;
  };
  return chordd::ask(state_->client, timeout, [](api::Request& request) { request.mutable_links(); }, read);
}

Result<std::vector<PeerInfo>> Node::ring(Timeout timeout) {
  const auto read = [](const api::Response& response) {
    std::vector<PeerInfo> peers;
    for (const api::Peer& peer : response.ring().peers()) peers.push_back(from_api(peer));
    return peers;
  };
  return chordd::ask(state_->client, timeout, [](api::Request& request) { request.mutable_ring(); }, read);
}

Result<std::vector<Member>> Node::members(Timeout timeout) {
  const auto read = [](const api::Response& response) {
    std::vector<Member> members;
    for (const api::Members::Member& each : response.members().members()) {
      Member& member = members.emplace_back(Member{from_api(each.peer()), static_cast<Role>(each.role())});
      if (each.has_coordinate()) member.coordinate = from_api(each.coordinate());
    }
    return members;
  };
  return chordd::ask(state_->client, timeout, [](api::Request& request) { request.mutable_members(); }, read);
}

Result<Resolution> Node::resolve(const std::string& name, Timeout timeout) {
  const auto read = [](const api::Response& response) {
    const api::Resolution& found = response.resolution();
    return Resolution{found.name(), found.fingerprint(), found.location(), from_api(found.super_peer())};
  };
  return chordd::ask(
      state_->client, timeout, [&](api::Request& request) { request.set_resolve(name); }, read);
}

Result<Pong> Node::ping(const std::string& name, Timeout timeout) {
  const auto read = [](const api::Response& response) {
    const api::Pong& pong = response.pong();
    return Pong{
        microseconds(pong.rtt_us()),
        pong.hops(),
        pong.has_estimated_rtt_us() ? std::optional(microseconds(pong.estimated_rtt_us())) : std::nullopt,
        static_cast<Role>(pong.role()),
        pong.has_reachable() ? std::optional(pong.reachable()) : std::nullopt,
        pong.version()};
  };
  return chordd::ask(state_->client, timeout, [&](api::Request& request) { request.set_ping(name); }, read);
}

Result<std::vector<Hop>> Node::trace(const std::string& name, Timeout timeout) {
  return chordd::ask(
      state_->client, timeout, [&](api::Request& request) { request.mutable_trace()->set_name(name); },
      hops_in);
}

Result<std::vector<Hop>> Node::trace_key(const std::string& key, Timeout timeout) {
  return chordd::ask(
      state_->client, timeout, [&](api::Request& request) { request.mutable_trace()->set_key(key); },
      hops_in);
}

Result<void> Node::join(const std::string& address, Timeout timeout) {
  return tell(state_->client, timeout, [&](api::Request& request) { request.set_join(address); });
}

Result<void> Node::leave(Timeout timeout) {
  return tell(state_->client, timeout, [](api::Request& request) { request.mutable_leave(); });
}

Result<void> Node::rename(const std::string& name, Timeout timeout) {
  return tell(state_->client, timeout, [&](api::Request& request) { request.set_rename(name); });
}

}  // namespace chord
