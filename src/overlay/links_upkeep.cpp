#include <algorithm>

#include "overlay/links.hpp"

namespace chordd {
namespace {

constexpr Duration between_attempts = 100ms;
constexpr Duration between_addresses = 250ms;
constexpr std::size_t max_dials = 2 * Contact::max_addresses;
constexpr int loose_keepalive_factor = 12;
/// How long a silent link is kept in the hope that it revives, and how long a failure is remembered.
constexpr Duration silent_link_kept = 1min;
constexpr Duration failure_remembered = 10s;
/// A timer this late means that this process was not running.
constexpr Duration pause = 1s;

std::vector<Address> dial_order(const PeerLinkState& remote, const Self& self) {
  if (!remote.super) return {};
  std::vector<Address> addresses = remote.contact.addresses;
  if (remote.dialled) {
    const auto known = std::ranges::find(addresses, *remote.dialled);
    if (known != addresses.end()) std::rotate(addresses.begin(), known, known + 1);
    if (known == addresses.end()) addresses.push_back(*remote.dialled);
  } else if (!self.contact().addresses.empty()) {
    // An address of the scope in which this peer is known itself is the likeliest to work.
    const AddressScope own = self.contact().addresses.front().scope();
    std::ranges::stable_partition(addresses, [&](const Address& each) { return each.scope() == own; });
  }
  return addresses;
}

}  // namespace

void Links::reach(PeerLinkState& remote) {
  if (remote.attempt) return;
  remote.last_attempt = std::max(env_.now(), remote.last_attempt + between_attempts);
  remote.attempt = PeerLinkState::Attempt{dial_order(remote, self_), 0, remote.last_attempt};
  remote.failure_detector.probed(env_.now());
}

void Links::advance_attempt(PeerLinkState& remote) {
  PeerLinkState::Attempt& attempt = *remote.attempt;
  attempt.next = never;
  if (attempt.dialled < attempt.addresses.size() && !link_sessions_.is_shut()) {
    // Dials of earlier attempts go on, since a very slow path may need them; the oldest make room.
    const auto stale =
        std::ranges::find_if(remote.links, [&](LinkId id) { return link_sessions_.dialling(id); });
    if (remote.links.size() >= max_dials && stale != remote.links.end()) {
      link_sessions_.abort(*stale);
      remote.links.erase(stale);
    }
    remote.links.push_back(link_sessions_.dial(attempt.addresses[attempt.dialled++], remote.contact.id));
    attempt.next = env_.now() + between_addresses + remote.failure_detector.rtt.allowance();
    return;
  }
  // An edge peer cannot be dialled, but will dial again itself if it is alive.
  const TimePoint expected = remote.last_attempt + 2 * remote.failure_detector.rtt.allowance();
  if (attempt.addresses.empty() && remote.held() && !remote.down && env_.now() < expected) {
    attempt.next = expected;
    return;
  }
  const auto opening = [&](LinkId id) { return !link_sessions_.usable(id) && !link_sessions_.retiring(id); };
  if (std::ranges::none_of(remote.links, opening)) fail(remote);
}

void Links::send_keepalive(PeerLinkState& remote) {
  wire::KeepAlive keepalive;
  keepalive.set_stamp(static_cast<std::uint64_t>(env_.now().time_since_epoch().count()));
  link_sessions_.send(remote.active, header_for<wire::KeepAlive>(), encode(keepalive));
  remote.failure_detector.probed(env_.now());
}

/// On a slow link the sender's probes wait behind its data, in buffers where nothing can overtake. So the
/// receiver speaks up.
void Links::acknowledge_bulk(PeerLinkState& remote) {
  const TimePoint now = env_.now();
  const Duration period = env_.settings.link_keepalive / 2;
  if (remote.receiving_since == never || now - remote.failure_detector.last_heard() >= period)
    remote.receiving_since = now;
  if (now - remote.receiving_since < period) return;
  remote.receiving_since = never;
  link_sessions_.send(remote.active, header_for<wire::StillReading>(), {});
}

void Links::on_keepalive(const Contact& from, const wire::KeepAlive& message) {
  const PeerLinkState& remote = *find(from.id);
  if (remote.active == LinkId::None) return;
  wire::KeepAliveEcho echo;
  echo.set_stamp(message.stamp());
  link_sessions_.send(remote.active, header_for<wire::KeepAliveEcho>(), encode(echo));
}

void Links::on_echo(const Contact& from, const wire::KeepAliveEcho& message) {
  const auto now = static_cast<std::uint64_t>(env_.now().time_since_epoch().count());
  if (now - message.stamp() > static_cast<std::uint64_t>(env_.settings.link_handshake.count())) return;
  RoundTrip& rtt = find(from.id)->failure_detector.rtt;
  // One stall says little about the path, so a sample counts for no more than a few of the usual.
  const Duration elapsed(now - message.stamp());
  const Duration sample = std::min(elapsed, 4 * rtt.smoothed() + 100ms);
  rtt.sample(sample);
  // The first sample replaces the guess outright, and later ones would take minutes to put it right. So a
  // very slow one is believed only if another had come before it set out.
  if (!typical_.measured() && elapsed > longest_plausible_rtt(typical_.smoothed())) {
    first_slow_echo_ = std::min(first_slow_echo_, env_.now());
    if (env_.now() - elapsed < first_slow_echo_) return;
  }
  typical_.sample(sample);
}

TimePoint Links::probe_due(PeerLinkState& remote) const {
  if (!remote.open()) return never;
  const Duration quiet = env_.settings.link_keepalive;
  Duration watch{};
  if (remote.held()) watch = remote.holds(Watch::Closely) > 0 ? quiet : loose_keepalive_factor * quiet;
  // Where both ends watch, one waits a little longer and so is spared its probe by the other's.
  if (remote.held() && self_.id() > remote.contact.id)
    watch += quiet / 10 + remote.failure_detector.rtt.smoothed();
  return remote.failure_detector.probe_due(quiet, watch);
}

/// When the links are closed, or the entry is forgotten if there are none.
TimePoint Links::expiry(const PeerLinkState& remote) const {
  if (remote.attempt) return never;
  const TimePoint last = std::max(remote.last_used, remote.failure_detector.last_heard());
  if (remote.links.empty()) return std::max(last, remote.down.value_or(last)) + failure_remembered;
  if (remote.down) return *remote.down + silent_link_kept;
  return remote.active == LinkId::None ? never : last + env_.settings.link_idle;
}

TimePoint Links::next_due(PeerLinkState& remote) const {
  const TimePoint due =
      std::min({probe_due(remote),
                remote.failure_detector.failure_due(env_.settings.link_timeout, remote.attempt.has_value()),
                expiry(remote)});
  return remote.attempt ? std::min(due, remote.attempt->next) : due;
}

void Links::reschedule(PeerLinkState& remote) {
  // A timer that is overdue is how this peer learns that it was not running.
  if (remote.timer_due <= env_.now()) return;
  remote.timer_due = std::max(next_due(remote), env_.now());
  remote.timer.put_off(remote.timer_due);
}

void Links::schedule(PeerLinkState& remote) {
  const TimePoint due = next_due(remote);
  if (due >= remote.timer_due) return;
  remote.timer_due = std::max(due, env_.now());
  remote.timer.at(remote.timer_due);
}

void Links::tend(PeerId peer) {
  PeerLinkState& remote = *find(peer);
  remote.check_invariants();
  const TimePoint now = env_.now();
  const Duration lateness = now - remote.timer_due;
  remote.timer_due = never;
  if (lateness > pause) {
    // The silence was this peer's own, so the other gets its full time again.
    if (remote.failure_detector.probing()) {
      remote.failure_detector.abandon_probe();
      remote.failure_detector.probed(now);
    }
    remote.last_used = now;
    wake_timer_.soon();
  }
  if (now >= remote.failure_detector.failure_due(env_.settings.link_timeout, remote.attempt.has_value())) {
    ++env_.counters.peers_timed_out;
    fail(remote);
  }
  if (remote.attempt && now >= remote.attempt->next) advance_attempt(remote);
  if (now >= probe_due(remote)) send_keepalive(remote);
  if (now >= expiry(remote)) {
    if (remote.down && !remote.links.empty()) {
      drop(peer);
    } else if (remote.held()) {
      remote.last_used = now;
    } else if (remote.links.empty()) {
      remotes_.erase(peer);
      return;
    } else {
      for (const LinkId link : remote.links) {
        if (link_sessions_.usable(link)) link_sessions_.retire(link, wire::Goodbye::IDLE);
      }
      remote.active = LinkId::None;
      remote.failure_detector.abandon_probe();
    }
  }
  schedule(remote);
}

}  // namespace chordd
