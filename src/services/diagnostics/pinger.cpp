#include "services/diagnostics/pinger.hpp"

#include "core/text.hpp"
#include "core/version.hpp"
#include "services/messaging/recipient_queue.hpp"

namespace chordd {
namespace {
constexpr Duration pause = 100ms;
constexpr std::size_t max_version = 32;
}  // namespace

Pinger::Pinger(Overlay& overlay, Resolver& resolver, const Reachability& reachability)
    : overlay_(overlay), resolver_(resolver), reachability_(reachability), paused_(overlay.env.clock, pause) {
  overlay.rpc.serve(this, &Pinger::on_ping);
}

void Pinger::on_ping(const Caller& caller, const wire::Ping& /*question*/) {
  wire::Pong pong;
  pong.set_hops(caller.hops);
  overlay_.vivaldi.coordinate().encode(*pong.mutable_coordinate());
  pong.set_super_peer(overlay_.ring.member());
  if (const auto reachable = reachability_.verdict()) pong.set_reachable(*reachable);
  pong.set_version(std::string(version));
  overlay_.rpc.reply(caller, pong);
}

chord::Pong Pinger::read(const wire::Pong& pong, Duration rtt) const {
  return {rtt,
          pong.hops(),
          estimate(pong),
          pong.super_peer() ? chord::Role::Super : chord::Role::Edge,
          pong.has_reachable() ? std::optional(pong.reachable()) : std::nullopt,
          escape(pong.version().substr(0, max_version))};
}

std::optional<Duration> Pinger::estimate(const wire::Pong& pong) const {
  const auto its = Coordinate::decode(pong.coordinate());
  const Coordinate& own = overlay_.vivaldi.coordinate();
  if (!its || its->error == 1 || own.error == 1) return std::nullopt;
  return pong.hops() == 0 ? Duration::zero() : scaled(1ms, own.rtt_ms(*its));
}

void Pinger::ping(const Recipient& recipient, Duration timeout, const Callback<chord::Pong>& done) {
  locate({recipient, overlay_.env.now() + timeout, done});
}

void Pinger::locate(const Attempt& attempt) {
  if (attempt.recipient.location) return send(attempt, *attempt.recipient.location);
  resolver_.resolve(attempt.recipient, attempt.deadline - overlay_.env.now(), [=, this](const auto& binding) {
    if (binding) {
      send(attempt, binding->location);
    } else {
      attempt.done(binding.error());
    }
  });
}

void Pinger::send(Attempt attempt, const Location& location) {
  sent(location);
  const TimePoint begun = overlay_.env.now();
  const Duration timeout = std::min(attempt.deadline - begun, 4 * overlay_.rpc.rto());
  overlay_.rpc.ask<wire::Pong>(location, wire::Ping(), timeout, [=, this](const auto& pong) mutable {
    const TimePoint now = overlay_.env.now();
    if (pong && attempt.warm) return attempt.done(read(*pong, now - begun));
    if (pong) {
      attempt.warm = true;
      return send(attempt, location);
    }

    if (pong.error().code == ErrorCode::Unreachable)
      attempt.absent_since = std::min(attempt.absent_since, now);
    const bool absent = attempt.absent_since != never &&
                        (attempt.recipient.location || now - attempt.absent_since >= max_absence(overlay_));
    if (absent || pong.error().code == ErrorCode::Refused || now + 2 * pause >= attempt.deadline) {
      const std::string who = attempt.recipient.location ? location.text() : attempt.recipient.name.text();
      return attempt.done(
          make_error(pong.error().code, "cannot reach {}: {}", quote(who), pong.error().message));
    }
    attempt.warm = false;
    paused_.add([this, attempt] { locate(attempt); });
  });
}

}  // namespace chordd
