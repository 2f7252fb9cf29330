#include "overlay/rpc.hpp"

#include <algorithm>
#include <vector>
#include "core/timing.hpp"

namespace chordd {
namespace {
constexpr Duration min_rto = 300ms;
constexpr Duration max_rto = 1min;
/// There and back over a few hops, with a link to open on the way.
constexpr int round_trips_across_ring = 10;
constexpr Duration max_interval = 2s;
/// However much word there is of progress. It is enough for a full link queue at 128 kbit/s.
constexpr Duration max_transfer = 30min;
constexpr std::uint32_t max_attempts_with_progress = 3;
constexpr std::size_t large_answers_remembered = 1024;
constexpr std::size_t max_pending = 262'144;

/// On a link of 800 kbit/s. Only after this is a transfer asked about.
Duration time_to_send(std::size_t bytes) {
  return scaled(1s, static_cast<double>(bytes) / 100'000);
}

PeerNumber key_of(const Caller& caller) {
  return {caller.peer, caller.request};
}
}  // namespace

Rpc::Rpc(Environment& env, Self& self, Links& links, Router& router)
    : env_(env),
      self_(self),
      links_(links),
      router_(router),
      next_id_(1 + env.random.below(1U << 27U)),
      answering_(large_answers_remembered) {
  serve(this, &Rpc::on_ask_progress);
  serve(this, &Rpc::on_progress);
  serve_kind(wire::Reply::KIND, [this](const Caller& caller, const Payload& payload) {
    if (may_answer(caller.peer, caller.request)) finish(caller.request, payload);
  });
  router.on_request_bounced = [this](const wire::Bounce& bounce) { on_bounced(bounce); };
  links.lost.connect([this](PeerId peer) { on_lost(peer); });
  links.interrupted.connect([this](PeerId peer) { repeat_after_trouble(peer); });
  self.moved.connect([this] { repeat_after_trouble(PeerId::None); });
}

Duration Rpc::rto() const {
  return std::clamp(round_trips_across_ring * links_.typical_rtt(), min_rto, max_rto);
}

void Rpc::serve_kind(std::uint32_t kind, const std::function<void(const Caller&, const Payload&)>& handler) {
  const auto unless_being_answered = [this, kind, handler](const Caller& caller, const Payload& payload) {
    const bool is_request = kind != wire::Reply::KIND && kind != wire::Progress::KIND;
    if (!is_request || !absorb_repeat(caller)) handler(caller, payload);
  };
  links_.on_kind(kind, [=](const Contact& from, wire::Header& header, const Payload& payload) {
    unless_being_answered({from.id, header.request(), header.attempt(), header.background()}, payload);
  });
  router_.on_kind(kind, [=](const Arrival& arrival) {
    const Caller caller{arrival.origin().peer,
                        arrival.header.request(),
                        arrival.header.attempt(),
                        arrival.header.background(),
                        arrival.origin(),
                        RingId{arrival.target.ring_id()},
                        arrival.header.route().hops(),
                        arrival.header.route().hurried()};
    unless_being_answered(caller, arrival.payload);
  });
}

bool Rpc::absorb_repeat(const Caller& caller) {
  Answering* entry = answering_.find(key_of(caller));
  if (entry == nullptr) return false;
  if (caller.attempt == 0) return env_.now() < entry->until;
  if (entry->sent && caller.attempt > entry->attempt) return false;
  entry->attempt = std::max(entry->attempt, caller.attempt);
  send_progress(caller, false, Lane::Control);
  if (!entry->sent) return true;
  Caller same_way = caller;
  same_way.hurried = entry->hurried;
  send_progress(same_way, true, Lane::Data);
  // A copy, since it may make other requests.
  if (const auto while_in_flight = entry->while_in_flight) while_in_flight();
  return true;
}

void Rpc::reply(const Caller& caller, const google::protobuf::MessageLite& answer,
                std::function<void()> while_in_flight) {
  wire::Header header = header_for<wire::Reply>();
  header.set_request(caller.request);
  const Payload payload = encode(answer);
  header.set_data(payload.size() > large_payload);
  if (header.data()) {
    Answering& entry = answering_.obtain(key_of(caller));
    entry = {env_.now() + time_to_send(payload.size()), std::max(entry.attempt, caller.attempt), true,
             caller.hurried, std::move(while_in_flight)};
  } else {
    answering_.erase(key_of(caller));
  }
  send_back(caller, std::move(header), payload);
}

void Rpc::send_back(const Caller& caller, wire::Header header, const Payload& payload) {
  header.set_background(caller.background && header.data());
  if (!caller.origin) {
    links_.send(caller.peer, header, payload);
    return;
  }
  address_to(header, *caller.origin);
  header.mutable_route()->set_hurried(caller.hurried);
  router_.send(std::move(header), payload);
}

void Rpc::send_progress(const Caller& caller, bool lost, Lane lane) {
  wire::Progress message;
  message.set_request(caller.request);
  message.set_attempt(caller.attempt);
  message.set_lost(lost);
  wire::Header header = header_for<wire::Progress>();
  header.set_data(lane == Lane::Data);
  send_back(caller, std::move(header), encode(message));
}

void Rpc::ignore_repeats(const Caller& caller) {
  answering_.obtain(key_of(caller)) = {env_.now() + time_to_send(limits::mib), std::max(caller.attempt, 1U)};
}

/// Nothing is known of the request here, so it has not come yet, or was dropped.
void Rpc::on_ask_progress(const Caller& caller, const wire::AskProgress& question) {
  send_progress(caller, question.behind(), Lane::Control);
}

/// Anybody may have come to own an ID, but a limited member answers only what it was asked.
bool Rpc::may_answer(PeerId peer, std::uint64_t request) const {
  if (!links_.roster().is_limited(peer)) return true;
  const auto found = pending_.find(request);
  if (found == pending_.end()) return false;
  const Addressee& asked = found->second.to;
  return peer == (asked.neighbour ? asked.neighbour->id : PeerId{asked.header.route().to(0).peer_id()});
}

void Rpc::on_progress(const Caller& caller, const wire::Progress& message) {
  if (!may_answer(caller.peer, message.request())) return;
  const auto found = pending_.find(message.request());
  if (found == pending_.end() || found->second.wanted.expired()) return;
  Pending& pending = found->second;
  if (message.attempt() != pending.to.header.attempt()) return;
  pending.awaits_word = false;
  if (message.lost()) {
    pending.to.header.set_attempt(message.attempt() + 1);
    if (pending.to.header.has_route()) pending.to.header.mutable_route()->clear_hurried();
    return transmit(pending);
  }
  // Word of a large request that is then found lost, again and again, is no progress.
  if (message.attempt() > max_attempts_with_progress) return;
  pending.last_word = last_progress_ = env_.now();
  if (!pending.to.firm_timeout)
    pending.deadline =
        std::max(pending.deadline, std::min(env_.now() + pending.timeout, pending.begun + max_transfer));
}

void Rpc::start(Addressee to, Payload question, Duration timeout, CancelScope& scope,
                Callback<Payload> done) {
  const std::uint64_t id = next_id_++;
  to.header.set_request(id);
  Pending& pending =
      pending_.try_emplace(id, std::move(to), env_.clock, [this, id] { on_timer(id); }).first->second;
  pending.question = std::move(question);
  pending.last_word = pending.begun = env_.now();
  pending.timeout = timeout;
  pending.deadline = env_.now() + timeout;
  pending.backoff.reset(repeat_after());
  pending.wanted = scope.token();
  pending.done = std::move(done);
  if (pending_.size() > max_pending) {
    ++env_.counters.entries_refused;
    pending.deadline = env_.now();
    return pending.timer.soon();
  }
  if (pending.to.neighbour) pending.hold = links_.hold(*pending.to.neighbour, Watch::Loosely);
  transmit(pending);
}

void Rpc::send_forth(const Pending& pending, const wire::Header& header, const Payload& payload) {
  if (pending.to.neighbour) {
    links_.send(*pending.to.neighbour, header, payload);
  } else {
    router_.send(header, payload);
  }
}

void Rpc::ask_progress(Pending& pending) {
  wire::Header header = pending.to.header;
  header.set_kind(wire::AskProgress::KIND);
  for (const bool behind : {false, true}) {
    wire::AskProgress question;
    question.set_behind(behind);
    header.set_data(behind && pending.to.header.data());
    send_forth(pending, header, encode(question));
  }
  pending.awaits_word = true;
  pending.timer.at(std::min(pending.deadline, env_.now() + upkeep_timeout()));
}

void Rpc::transmit(Pending& pending) {
  send_forth(pending, pending.to.header, pending.question);
  pending.awaits_word = false;
  // A link loses nothing without saying so, unless the other end has given this peer up meanwhile.
  Duration wait = pending.to.neighbour ? upkeep_timeout() : pending.backoff.pause();
  if (pending.to.remind_every) wait = std::min(wait, *pending.to.remind_every);
  pending.timer.at(std::min(pending.deadline, env_.now() + wait + time_to_send(pending.question.size())));
}

/// Word of an answer cannot overtake the part of it that is already in the buffers of a kernel or a router.
bool Rpc::may_be_arriving(const Pending& pending) const {
  return pending.to.remind_every && links_.link_sessions().last_bulk() > env_.now() - timing::link_timeout &&
         env_.now() < pending.last_word + timing::on_slowest_link(limits::mib);
}

void Rpc::on_timer(std::uint64_t id) {
  Pending& pending = pending_.at(id);
  if (env_.now() >= pending.deadline && may_be_arriving(pending))
    pending.deadline = env_.now() + *pending.to.remind_every;
  if (env_.now() < pending.deadline && !pending.wanted.expired()) {
    pending.to.header.set_attempt(std::max(pending.to.header.attempt(), 1U));
    if (pending.question.size() > large_payload && !pending.awaits_word) return ask_progress(pending);
    ++env_.counters.requests_repeated;
    if (pending.to.header.has_route()) pending.to.header.mutable_route()->clear_hurried();
    pending.backoff.grow({repeat_after(), max_interval, 1.25});
    return transmit(pending);
  }
  const bool cut_off = !pending.to.neighbour && !self_.location();
  finish(id, cut_off ? not_connected() : Error{ErrorCode::TimedOut, "no answer in time"});
}

void Rpc::repeat_after_trouble(PeerId peer) {
  for (auto& [id, pending] : pending_) {
    const PeerId addressee = pending.to.neighbour ? pending.to.neighbour->id : PeerId::None;
    if (addressee == peer) pending.timer.soon();
  }
}

void Rpc::on_lost(PeerId peer) {
  std::vector<std::uint64_t> failed;
  for (const auto& [id, pending] : pending_) {
    if (pending.to.neighbour && pending.to.neighbour->id == peer) failed.push_back(id);
  }
  for (const std::uint64_t id : failed) finish(id, Error{ErrorCode::Unreachable, "it does not answer"});
}

void Rpc::on_bounced(const wire::Bounce& bounce) {
  if (bounce.reason() == wire::Bounce::FORBIDDEN) return finish(bounce.request(), refusal_in(bounce));
  if (bounce.reason() != wire::Bounce::NOBODY_THERE) return;
  finish(bounce.request(), Error{ErrorCode::Unreachable, "it is not where it was last seen"});
}

void Rpc::finish(std::uint64_t id, const Result<Payload>& result) {
  const auto node = pending_.extract(id);
  if (!node.empty() && !node.mapped().wanted.expired()) node.mapped().done(result);
}

}  // namespace chordd
