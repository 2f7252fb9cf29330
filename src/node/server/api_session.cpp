#include "node/server/api_session.hpp"

#include "core/destination.hpp"
#include "core/limits.hpp"
#include "core/timing.hpp"
#include "net/tls.hpp"
#include "node/api/api_conversions.hpp"
#include "node/server/api_members.hpp"
#include "node/server/api_store.hpp"
#include "peer/peer.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_under_way = 2 * limits::send_window;
constexpr std::size_t max_under_way_of_all = 256 * limits::mib;
/// A listener this far behind slows its senders down, unless it has stalled: then it only loses messages.
constexpr std::size_t strained_backlog = limits::mib;

}  // namespace

ApiSession::ApiSession(ApiServer& server, Descriptor socket)
    : server_(server),
      peer_(server.peer_),
      administrator_(is_administrator(socket)),
      queues_(peer_),
      topics_(peer_, {[this] { return !server_.loop_.short_of_memory; }, [this] { return standing(); },
                      std::bind_front(&ApiSession::write_delivery, this)}),
      wait_timer_(server.loop_, [this] { review_waits(); }),
      close_timer_(server.loop_, [this] {
        if (stream_ && stream_->is_reset()) connection_->close();
        on_closed(std::nullopt);
      }) {
  Handler& handler = *this;
  connection_.emplace(server.loop_, std::move(socket), nullptr, limits::frame, handler);
  stream_.emplace(peer_, *connection_, [this] {
    throttle();
    if (stream_->is_reset()) close_timer_.soon();
  });
  service_.emplace(peer_, *connection_);
}

void ApiSession::on_frame(std::string_view header, const Payload& payload) {
  api::Request request;
  if (!parse(request, header)) return on_closed(std::nullopt);
  if (request.has_consumed()) {
    counts_deliveries_ = counts_deliveries_ || request.counts_deliveries();
    if (request.takes_many_topics()) topics_.gather_deliveries();
    unconsumed_ =
        unconsumed_.value_or(0) - std::min<std::size_t>(unconsumed_.value_or(0), request.consumed());
    return note_progress();
  }
  if (request.has_write() || request.has_finish() || request.has_confirm()) {
    if (stream_->carry(request, payload)) return throttle();
    connection_->close();
    return on_closed(std::nullopt);
  }
  std::size_t weight = header.size() + payload.size() + limits::bundle_overhead;
  // Each of its publications is then kept by itself.
  if (request.has_publish_many() && topics_.is_held_up())
    for_each_pair_in_bundle(payload.view(),
                            [&](std::string_view, std::string_view) { weight += limits::bundle_overhead; });
  const bool unanswered = request.unanswered() && (request.has_reply() || request.has_refuse());
  const Respond respond =
      unanswered ? Respond([](const api::Response&, std::string_view) {}) : responder(request.id(), weight);
  if (!server_.loop_.short_of_memory || payload.size() == 0) return handle(request, payload, respond);
  ++peer_.env.counters.bundles_dropped;
  respond.with(Error{ErrorCode::Overloaded, "the daemon is short of memory for now"});
}

Respond ApiSession::responder(std::uint64_t id, std::size_t weight) {
  under_way_ += weight;
  server_.bytes_under_way_ += weight;
  throttle();
  return Respond([weak = weak_from_this(), &server = server_, id, weight](api::Response response,
                                                                          std::string_view payload) {
    server.bytes_under_way_ -= weight;
    const auto self = weak.lock();
    if (!self || self->closed()) return;
    self->under_way_ -= weight;
    response.set_id(id);
    self->send_response(response, payload);
  });
}

void ApiSession::send_response(const api::Response& response, std::string_view payload) {
  const Lane lane = payload.size() > limits::bundle ? Lane::Data : Lane::Control;
  if (connection_->send(lane, response.SerializeAsString(), Payload::borrow(payload))) return throttle();
  // Jobs that the program never hears of would stay leased to it.
  if (lane == Lane::Control || response.has_jobs()) return close_timer_.soon();
  api::Response refusal =
      response_for(Error{ErrorCode::Overloaded, "this program has too many large answers unread"});
  refusal.set_id(response.id());
  send_response(refusal, {});
}

void ApiSession::throttle() {
  connection_->pause_reading(under_way_ + connection_->queued(Lane::Control) > max_under_way ||
                             !stream_->ready());
}

void ApiSession::handle(const api::Request& request, const Payload& payload, const Respond& respond) {
  const std::chrono::milliseconds asked(request.timeout_ms());
  const Duration timeout =
      std::min<Duration>(asked > 0ms ? asked : chord::default_timeout, limits::max_timeout);
  switch (request.call_case()) {
    case api::Request::kSend:
      return send(request.send(), payload, timeout, respond);
    case api::Request::kPublishMany:
      if (const auto obstacle = obstacle_to_sending()) return respond.with(*obstacle);
      return topics_.publish_many(request.publish_many(), payload, timeout, respond);
    case api::Request::kListen:
      return listen(from_api(request.listen()), timeout, respond);
    case api::Request::kUnlisten:
      unlisten(from_api(request.unlisten()));
      return respond({});
    case api::Request::kWatch:
      watching_ = true;
      return respond({});
    case api::Request::kJoin:
      return join(request.join(), timeout, respond);
    case api::Request::kLeave:
      return peer_.leave([respond] { respond({}); });
    case api::Request::kRename:
      return rename(request.rename(), timeout, respond);
    case api::Request::kWaitReady:
      return wait(respond, timeout, nullptr);
    case api::Request::kRequest:
      return this->request(request.request(), payload, timeout, respond);
    case api::Request::kAsk:
      return ask(request.ask(), payload, timeout, respond);
    case api::Request::kReply:
      return reply(request.reply(), payload, respond);
    case api::Request::kRefuse:
      return respond.with(peer_.channels.mailbox.refuse(request.refuse().token(), request.refuse().reason()));
    case api::Request::kTrust:
      return trust(request.trust(), respond);
    case api::Request::kOpenStream:
      return stream_->open(request.open_stream(), timeout, respond);
    case api::Request::kAcceptStream:
      return stream_->accept(request.accept_stream(), respond);
    case api::Request::kExpose:
      return service_->expose(request.expose(), timeout, respond);
    case api::Request::kOpenPort:
      return stream_->open_port(request.open_port(), timeout, respond);
    case api::Request::kAcceptPort:
      return stream_->accept_port(request.accept_port(), respond);
    case api::Request::kRefusePort:
      return respond.with(peer_.ports.refuse(request.refuse_port().token(), request.refuse_port().reason()));
    default:
      if (queues_.handle(request, payload, timeout, respond)) return;
      if (answer_members(peer_, request, administrator_, timeout, respond)) return;
      if (!answer_store(peer_, request, payload, timeout, respond))
        answer_query(peer_, request, timeout, respond);
  }
}

Result<SendRequest> ApiSession::send_request_of(const api::Send& request, const Payload& bundle,
                                                Duration timeout, bool named) const {
  SendRequest outgoing{from_api(request),
                       request.channel().empty() ? chord::default_channel : request.channel(), bundle,
                       timeout, !request.unhurried()};
  Result<void> checked = (named ? check_named : check_destination)(outgoing.to, outgoing.channel);
  if (checked) checked = check_bundle(bundle.view(), peer_.env.settings.limits_message);
  if (!checked) return checked.error();
  if (request.scope() != api::TOPIC && (!request.headers().empty() || !request.reply_to().empty()))
    return invalid("only a publication has headers or a topic to reply to");
  if (const auto obstacle = obstacle_to_sending()) return *obstacle;
  return outgoing;
}

std::optional<Error> ApiSession::obstacle_to_sending() const {
  if (server_.bytes_under_way_ <= max_under_way_of_all) return peer_.obstacle();
  ++peer_.env.counters.bundles_dropped;
  return Error{ErrorCode::Overloaded, "this peer has too many messages under way"};
}

void ApiSession::send(const api::Send& request, const Payload& bundle, Duration timeout,
                      const Respond& respond) {
  auto outgoing = send_request_of(request, bundle, timeout, request.reliable());
  if (!outgoing) return respond.with(outgoing.error());
  if (request.scope() == api::TOPIC) return topics_.publish(request, *outgoing, respond);
  if (request.reliable()) return peer_.channels.outbox.send(*outgoing, responding_with_receipt(respond));
  peer_.messaging.outbox.send(std::move(*outgoing), responding_with_receipt(respond));
}

void ApiSession::ask(const api::Send& request, const Payload& bundle, Duration timeout,
                     const Respond& respond) {
  const auto outgoing = request.scope() == api::TOPIC ? send_request_of(request, bundle, timeout, false)
                                                      : invalid("only a topic is asked");
  if (!outgoing) return respond.with(outgoing.error());
  topics_.ask(request, *outgoing, respond);
}

void ApiSession::request(const api::Send& request, const Payload& bundle, Duration timeout,
                         const Respond& respond) {
  const auto outgoing = request.names_size() == 1 ? send_request_of(request, bundle, timeout, true)
                                                  : invalid("a request goes to one name");
  if (!outgoing) return respond.with(outgoing.error());
  peer_.channels.outbox.request(*outgoing, responding_with_bytes(respond));
}

void ApiSession::reply(std::uint64_t token, const Payload& payload, const Respond& respond) {
  const std::size_t limit = peer_.env.settings.limits_message;
  respond.with(payload.size() > limit ? too_large(limit, "reply")
                                      : peer_.channels.mailbox.reply(token, payload.view()));
}

void ApiSession::trust(const std::string& name, const Respond& respond) {
  const auto recipient = parse_named(name);
  if (!recipient) return respond.with(recipient.error());
  peer_.channels.sessions.trust(recipient->name, recipient->fingerprint);
  respond({});
}

void ApiSession::listen(const chord::Source& source, Duration timeout, const Respond& respond) {
  if (const auto checked = check_source(source); !checked) return respond.with(checked);
  if (sources_.size() + topics_.size() >= limits::sources)
    return respond.with(make_error(
        ErrorCode::Overloaded, "a program may listen to at most {} channels and topics", limits::sources));
  if (is_subscription(source)) return topics_.listen(source, timeout, respond);
  sources_.insert(source_key(source));
  respond({});
}

void ApiSession::unlisten(const chord::Source& source) {
  if (is_subscription(source)) return topics_.unlisten(source);
  if (sources_.erase(source_key(source)) > 0 && strained_) peer_.messaging.mailbox.resume(source_key(source));
}

void ApiSession::join(const std::string& address, Duration timeout, const Respond& respond) {
  const auto parsed = Address::parse(address);
  if (!parsed) return respond.with(parsed.error());
  if (peer_.leaving()) return respond.with(Error{ErrorCode::Failed, "this peer is still leaving"});
  if (const auto room = peer_.discovery.known_peers.check_room(*parsed); !room) return respond.with(room);
  if (!peer_.membership.own.running()) peer_.start();
  wait(respond, timeout, &peer_.discovery.bootstrap.add(*parsed));
}

void ApiSession::rename(const std::string& name, Duration timeout, const Respond& respond) {
  const auto parsed = Name::parse(name);
  if (!parsed) return respond.with(parsed.error());
  peer_.naming.lease.rename(*parsed, timeout,
                            [respond](const Result<void>& result) { respond.with(result); });
}

void ApiSession::wait(const Respond& respond, Duration timeout, const Seed* seed) {
  waits_.push_back({respond, peer_.env.now() + timeout, seed});
  wait_timer_.soon();
}

std::optional<Result<void>> ApiSession::outcome_of(const Wait& wait) const {
  const bool awaits_seed = wait.seed != nullptr && wait.seed->missing;
  if (peer_.ready() && !awaits_seed) return Result<void>();
  std::optional<Error> problem = peer_.problem();
  if (awaits_seed && wait.seed->error) {
    problem = make_error(wait.seed->error->code, "cannot join through {}: {}", wait.seed->bootstrap->text(),
                         wait.seed->error->message);
  }
  const bool hopeless =
      problem && (problem->code == ErrorCode::Refused || problem->code == ErrorCode::NameTaken);
  if (hopeless && (!awaits_seed || wait.seed->error)) return *problem;
  if (peer_.env.now() < wait.deadline) return std::nullopt;
  const std::string reason = problem       ? problem->message
                             : awaits_seed ? "no answer from " + wait.seed->bootstrap->text()
                             : peer_.membership.own.settled() ? "its name is not bound yet"
                                                              : peer_.membership.own.role_reason();
  return make_error(ErrorCode::TimedOut, "timed out waiting for the peer to join: {}", reason);
}

void ApiSession::review_waits() {
  for (Wait& wait : std::exchange(waits_, {})) {
    if (const auto outcome = outcome_of(wait)) {
      wait.respond.with(*outcome);
    } else if (closed()) {
      wait.respond(api::Response());
    } else {
      wait_timer_.by(wait.deadline);
      waits_.push_back(std::move(wait));
    }
  }
}

std::size_t ApiSession::backlog() const {
  return std::max(unconsumed_.value_or(0), connection_->queued(Lane::Data));
}

bool ApiSession::holds_up(std::string_view source) {
  const bool behind = !closed() && sources_.contains(source) && backlog() > strained_backlog;
  strained_ = strained_ || behind;
  return behind;
}

Acceptance ApiSession::deliver(const Delivery& delivery, std::string_view source) {
  if (closed() || !sources_.contains(source)) return Acceptance::NoListener;
  topics_.flush_deliveries();
  api::Response response;
  response.mutable_delivery()->set_from(std::string(delivery.from));
  response.mutable_delivery()->set_channel(std::string(delivery.channel));
  response.mutable_delivery()->set_scope(static_cast<api::Scope>(delivery.scope));
  response.mutable_delivery()->set_reliable(delivery.reliable);
  response.mutable_delivery()->set_token(delivery.token);
  return write_delivery(response, delivery.bundle);
}

/// It leaves room for a delivery of many topics, whose publishers are answered before it is written.
Acceptance ApiSession::standing() {
  if (backlog() <= strained_backlog) last_progress_ = peer_.env.now();
  if (backlog() <= limits::link_queue - 4 * limits::bundle) return strain();
  ++peer_.env.counters.bundles_dropped;
  return Acceptance::Overloaded;
}

Acceptance ApiSession::write_delivery(const api::Response& response, const Payload& bundle) {
  if (closed()) return Acceptance::NoListener;
  if (backlog() <= strained_backlog) last_progress_ = peer_.env.now();
  if (backlog() > limits::link_queue ||
      !connection_->send(Lane::Data, response.SerializeAsString(), bundle)) {
    ++peer_.env.counters.bundles_dropped;
    return Acceptance::Overloaded;
  }
  if (unconsumed_)
    *unconsumed_ += bundle.size() + (counts_deliveries_ ? response.delivery().ByteSizeLong() : 0);
  return strain();
}

Acceptance ApiSession::strain() {
  if (backlog() <= strained_backlog || peer_.env.now() - last_progress_ > timing::listener_stalled)
    return Acceptance::Taken;
  strained_ = true;
  return Acceptance::Strained;
}

void ApiSession::notify(const chord::Event& event) {
  if (closed() || !watching_) return;
  api::Response response;
  response.mutable_event()->set_kind(static_cast<api::Event::Kind>(event.kind));
  *response.mutable_event()->mutable_peer() = to_api(event.peer);
  if (!connection_->send(Lane::Data, response.SerializeAsString(), {})) ++peer_.env.counters.frames_dropped;
}

void ApiSession::on_written() {
  throttle();
  stream_->on_written();
  if (!unconsumed_ || backlog() <= strained_backlog) note_progress();
}

void ApiSession::note_progress() {
  last_progress_ = peer_.env.now();
  if (backlog() <= strained_backlog) resume_senders();
}

void ApiSession::resume_senders() {
  if (!strained_) return;
  strained_ = false;
  for (const std::string& source : sources_) peer_.messaging.mailbox.resume(source);
  topics_.resume_publishers();
}

void ApiSession::on_closed(const std::optional<Error>& /*error*/) {
  if (closed()) return;
  const auto keep_alive = shared_from_this();
  closing_ = true;
  stream_.reset();
  service_.reset();
  connection_.reset();
  queues_.close();
  topics_.close();
  resume_senders();
  sources_.clear();
  review_waits();
  server_.review_timer_.soon();
}

}  // namespace chordd
