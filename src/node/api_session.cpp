#include "node/api_session.hpp"

#include "core/destination.hpp"
#include "core/limits.hpp"
#include "net/tls.hpp"
#include "node/api_conversions.hpp"
#include "services/bundle.hpp"

namespace chordd {
namespace {

constexpr std::size_t most_under_way = 2 * limits::send_window;
constexpr std::size_t most_under_way_of_all = 256 * limits::mib;
constexpr std::size_t most_channels = 4096;
/// A listener this far behind slows its senders down, unless it has stalled: then it only loses messages.
constexpr std::size_t strained_backlog = limits::mib;
constexpr Duration stalled_after = 5s;

}  // namespace

ApiSession::ApiSession(ApiServer& server, Descriptor socket)
    : server_(server), peer_(server.peer_), wait_timer_(server.loop_, [this] { review_waits(); }) {
  Handler& handler = *this;
  connection_.emplace(server.loop_, std::move(socket), nullptr, limits::frame, handler);
}

void ApiSession::on_frame(std::string_view header, const Payload& payload) {
  api::Request request;
  if (!parse(request, header)) return on_closed(std::nullopt);
  if (request.has_consumed()) {
    unconsumed_ =
        unconsumed_.value_or(0) - std::min<std::size_t>(unconsumed_.value_or(0), request.consumed());
    return note_progress();
  }
  handle(request, payload, responder(request.id(), header.size() + payload.size() + limits::bundle_overhead));
}

Respond ApiSession::responder(std::uint64_t id, std::size_t weight) {
  under_way_ += weight;
  server_.bytes_under_way_ += weight;
  throttle();
  return [weak = weak_from_this(), &server = server_, id, weight](api::Response response) {
    server.bytes_under_way_ -= weight;
    const auto self = weak.lock();
    if (!self || self->closed()) return;
    self->under_way_ -= weight;
    response.set_id(id);
    const bool sent = self->connection_->send(Lane::Upkeep, response.SerializeAsString(), {});
    sent ? self->throttle() : self->on_closed(std::nullopt);
  };
}

void ApiSession::throttle() {
  connection_->pause_reading(under_way_ + connection_->queued(Lane::Upkeep) > most_under_way);
}

void ApiSession::handle(const api::Request& request, const Payload& payload, const Respond& respond) {
  const std::chrono::milliseconds asked(request.timeout_ms());
  const Duration timeout =
      std::min<Duration>(asked > 0ms ? asked : chord::default_timeout, limits::longest_timeout);
  switch (request.call_case()) {
    case api::Request::kSend:
      return send(request.send(), payload, timeout, respond);
    case api::Request::kListen:
      return listen(request.listen(), respond);
    case api::Request::kUnlisten:
      channels_.erase(request.unlisten());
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
    default:
      return answer_query(peer_, request, timeout, respond);
  }
}

void ApiSession::send(const api::Send& request, const Payload& bundle, Duration timeout,
                      const Respond& respond) {
  Shipment shipment{from_api(request), request.channel().empty() ? chord::default_channel : request.channel(),
                    bundle, timeout, !request.unhurried()};
  if (const auto checked = check_destination(shipment.to, shipment.channel); !checked) {
    return respond(response_for(checked));
  }
  const auto largest = largest_in_bundle(bundle.view());
  const std::size_t limit = peer_.env.settings.limits_message;
  if (!largest || bundle.size() == 0) return respond(response_for(invalid("the payload is not a Bundle")));
  if (*largest > limit || bundle.size() > limit + limits::bundle)
    return respond(response_for(too_large(limit)));
  if (server_.bytes_under_way_ > most_under_way_of_all) {
    ++peer_.env.counters.bundles_dropped;
    return respond(response_for(Error{ErrorCode::Overloaded, "this peer has too many messages under way"}));
  }
  const auto problem = peer_.overlay.self.location() ? std::nullopt : peer_.problem();
  if (problem && (!peer_.membership.running() || problem->code == ErrorCode::Refused))
    return respond(response_for(*problem));
  peer_.outbox.send(std::move(shipment), [respond](const chord::Receipt& receipt) {
    api::Response response;
    *response.mutable_receipt() = to_api(receipt);
    respond(std::move(response));
  });
}

void ApiSession::listen(const std::string& channel, const Respond& respond) {
  Result<void> checked = check_label("channel", channel);
  if (channels_.size() >= most_channels) {
    checked = make_error(ErrorCode::Overloaded, "a program may listen on at most {} channels", most_channels);
  }
  if (checked) channels_.insert(channel);
  respond(response_for(checked));
}

void ApiSession::join(const std::string& address, Duration timeout, const Respond& respond) {
  const auto parsed = Address::parse(address);
  if (!parsed) return respond(response_for(parsed.error()));
  if (peer_.leaving()) return respond(response_for(Error{ErrorCode::Failed, "this peer is still leaving"}));
  if (!peer_.membership.running()) peer_.start();
  wait(respond, timeout, &peer_.reconnect.add(*parsed));
}

void ApiSession::rename(const std::string& name, Duration timeout, const Respond& respond) {
  const auto parsed = Name::parse(name);
  if (!parsed) return respond(response_for(parsed.error()));
  peer_.claim.rename(*parsed, timeout,
                     [respond](const Result<void>& result) { respond(response_for(result)); });
}

void ApiSession::wait(const Respond& respond, Duration timeout, const Lead* lead) {
  waits_.push_back({respond, peer_.env.now() + timeout, lead});
  wait_timer_.soon();
}

std::optional<Result<void>> ApiSession::outcome_of(const Wait& wait) const {
  const bool awaits_lead = wait.lead != nullptr && wait.lead->missing;
  if (peer_.ready() && !awaits_lead) return Result<void>();
  std::optional<Error> problem = peer_.problem();
  if (awaits_lead && wait.lead->error) {
    problem = make_error(wait.lead->error->code, "cannot join through {}: {}", wait.lead->bootstrap->text(),
                         wait.lead->error->message);
  }
  const bool hopeless =
      problem && (problem->code == ErrorCode::Refused || problem->code == ErrorCode::NameTaken);
  if (hopeless && (!awaits_lead || wait.lead->error)) return *problem;
  if (peer_.env.now() < wait.deadline) return std::nullopt;
  const std::string reason = problem                      ? problem->message
                             : awaits_lead                ? "no answer from " + wait.lead->bootstrap->text()
                             : peer_.membership.settled() ? "its name is not bound yet"
                                                          : peer_.membership.role_reason();
  return make_error(ErrorCode::TimedOut, "timed out waiting for the peer to join: {}", reason);
}

void ApiSession::review_waits() {
  for (Wait& wait : std::exchange(waits_, {})) {
    if (const auto outcome = outcome_of(wait); outcome || closed()) {
      wait.respond(response_for(outcome.value_or(Result<void>())));
    } else {
      wait_timer_.by(wait.deadline);
      waits_.push_back(std::move(wait));
    }
  }
}

std::size_t ApiSession::backlog() const {
  return unconsumed_.value_or(connection_->queued(Lane::Data));
}

Acceptance ApiSession::deliver(const Delivery& delivery) {
  if (closed() || !channels_.contains(delivery.channel)) return Acceptance::NoListener;
  api::Response response;
  response.mutable_delivery()->set_from(std::string(delivery.from));
  response.mutable_delivery()->set_channel(std::string(delivery.channel));
  response.mutable_delivery()->set_scope(static_cast<api::Scope>(delivery.scope));
  if (backlog() <= strained_backlog) last_progress_ = peer_.env.now();
  if (backlog() > limits::link_queue ||
      !connection_->send(Lane::Data, response.SerializeAsString(), delivery.bundle)) {
    ++peer_.env.counters.bundles_dropped;
    return Acceptance::Overloaded;
  }
  if (unconsumed_) *unconsumed_ += delivery.bundle.size();
  if (backlog() <= strained_backlog || peer_.env.now() - last_progress_ > stalled_after)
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
  if (!unconsumed_) note_progress();
}

void ApiSession::note_progress() {
  last_progress_ = peer_.env.now();
  if (backlog() <= strained_backlog) resume_senders();
}

void ApiSession::resume_senders() {
  if (!std::exchange(strained_, false)) return;
  for (const std::string& channel : channels_) peer_.mailbox.resume(channel);
}

void ApiSession::on_closed(const std::optional<Error>& /*error*/) {
  connection_.reset();
  resume_senders();
  review_waits();
  server_.review_timer_.soon();
}

}  // namespace chordd
