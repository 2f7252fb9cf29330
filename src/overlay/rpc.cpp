#include "overlay/rpc.hpp"

#include <algorithm>
#include <vector>

namespace chordd {
namespace {
constexpr Duration min_rto = 300ms;
constexpr Duration max_rto = 1min;
/// There and back over a few hops, with a link to open on the way.
constexpr int round_trips_across_ring = 10;
constexpr Duration max_interval = 2s;
constexpr std::size_t large_answer = 16 * limits::kib;
constexpr std::size_t large_answers_remembered = 1024;
constexpr std::size_t max_pending = 262'144;

/// On a slow link.
Duration time_to_send(std::size_t bytes) {
  return scaled(1s, static_cast<double>(bytes) / 100'000);
}

std::uint64_t key_of(const Caller& caller) {
  return raw(caller.peer) ^ mix(caller.request);
}
}  // namespace

Rpc::Rpc(Environment& env, Self& self, Links& links, Router& router)
    : env_(env),
      self_(self),
      links_(links),
      router_(router),
      next_id_(1 + env.random.below(1U << 27U)),
      large_answers_(large_answers_remembered) {
  serve_kind(wire::Reply::KIND,
             [this](const Caller& caller, const Payload& payload) { finish(caller.request, payload); });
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
    const TimePoint* busy_until = kind == wire::Reply::KIND ? nullptr : large_answers_.find(key_of(caller));
    if (busy_until == nullptr || env_.now() >= *busy_until) handler(caller, payload);
  };
  links_.on_kind(kind, [=](const Contact& from, wire::Header& header, const Payload& payload) {
    unless_being_answered({from.id, header.request()}, payload);
  });
  router_.on_kind(kind, [=](const Arrival& arrival) {
    const Caller caller{arrival.origin().peer,
                        arrival.header.request(),
                        arrival.origin(),
                        RingId{arrival.target.ring_id()},
                        arrival.header.route().hops(),
                        arrival.header.route().hurried()};
    unless_being_answered(caller, arrival.payload);
  });
}

void Rpc::reply(const Caller& caller, const google::protobuf::MessageLite& answer) {
  wire::Header header = header_for<wire::Reply>();
  header.set_request(caller.request);
  const Payload payload = encode(answer);
  header.set_data(payload.size() > large_answer);
  if (header.data()) {
    large_answers_.obtain(key_of(caller)) = env_.now() + time_to_send(payload.size());
  } else {
    large_answers_.erase(key_of(caller));
  }
  if (!caller.origin) {
    links_.send(caller.peer, header, payload);
    return;
  }
  address_to(header, *caller.origin);
  header.mutable_route()->set_hurried(caller.hurried);
  router_.send(std::move(header), payload);
}

void Rpc::ignore_repeats(const Caller& caller) {
  large_answers_.obtain(key_of(caller)) = env_.now() + time_to_send(limits::mib);
}

void Rpc::start(Addressee to, Payload question, Duration timeout, CancelScope& scope,
                Callback<Payload> done) {
  const std::uint64_t id = next_id_++;
  to.header.set_request(id);
  Pending& pending =
      pending_.try_emplace(id, std::move(to), env_.clock, [this, id] { on_timer(id); }).first->second;
  pending.question = std::move(question);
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

void Rpc::transmit(Pending& pending) {
  if (pending.to.neighbour) {
    links_.send(*pending.to.neighbour, pending.to.header, pending.question);
  } else {
    router_.send(pending.to.header, pending.question);
  }
  // A link loses nothing without saying so, unless the other end has given this peer up meanwhile.
  const Duration wait = pending.to.neighbour ? upkeep_timeout() : pending.backoff.pause();
  pending.timer.at(std::min(pending.deadline, env_.now() + wait + time_to_send(pending.question.size())));
}

void Rpc::on_timer(std::uint64_t id) {
  Pending& pending = pending_.at(id);
  if (env_.now() < pending.deadline && !pending.wanted.expired()) {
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
  if (bounce.reason() != wire::Bounce::NOBODY_THERE) return;
  finish(bounce.request(), Error{ErrorCode::Unreachable, "it is not where it was last seen"});
}

void Rpc::finish(std::uint64_t id, const Result<Payload>& result) {
  const auto node = pending_.extract(id);
  if (!node.empty() && !node.mapped().wanted.expired()) node.mapped().done(result);
}

}  // namespace chordd
