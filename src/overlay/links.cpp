#include "overlay/links.hpp"

#include <algorithm>

#include "core/limits.hpp"

namespace chordd {
namespace {
/// Beyond these, a lost request is left to its origin to repeat.
constexpr std::size_t max_unconfirmed = 32;
constexpr std::size_t largest_unconfirmed = 2 * limits::kib;
/// A peer's first handshake has nothing to be compared with.
constexpr Duration longest_first_guess = 10s;
}  // namespace

Links::Links(Environment& env, Self& self, const Roster& roster)
    : env_(env),
      self_(self),
      roster_(roster),
      link_sessions_(env, self, *this),
      wake_timer_(env.clock, [this] { woke(); }) {
  on(this, &Links::on_keepalive);
  on(this, &Links::on_echo);
  on_kind(wire::StillReading::KIND, [](const Contact&, wire::Header&, const Payload&) {});
}

PeerLinkState& Links::obtain(const Contact& contact) {
  PeerLinkState* remote = find(contact.id);
  if (remote == nullptr) {
    const auto on_timer = [this, peer = contact.id] { tend(peer); };
    remote =
        (remotes_[contact.id] = std::make_unique<PeerLinkState>(env_.clock, typical_rtt(), on_timer)).get();
    remote->contact = contact;
  } else if (remote->active == LinkId::None && !contact.addresses.empty()) {
    // Without a link, the caller's word is as good as what the peer last said itself.
    remote->contact = contact;
    remote->super = true;
  } else if (remote->down && !contact.addresses.empty()) {
    // A silent link may revive without a new Hello, so the peer's own word on its place must stand.
    remote->contact.addresses = contact.addresses;
  }
  return *remote;
}

bool Links::send(const Contact& to, const wire::Header& header, const Payload& payload) {
  return send(obtain(to), header, payload);
}

bool Links::send(PeerId to, const wire::Header& header, const Payload& payload) {
  PeerLinkState* remote = find(to);
  return remote != nullptr && send(*remote, header, payload);
}

bool Links::send(PeerLinkState& remote, const wire::Header& header, const Payload& payload) {
  // A routed frame that is screened out has been bounced.
  if (roster_.is_limited(remote.contact.id) && !screen_outgoing(remote.contact.id, header, payload))
    return header.has_route();
  bool taken = false;
  remote.last_used = env_.now();
  if (remote.open()) {
    taken = link_sessions_.send(remote.active, header, payload);
    remote.receiving_since = never;
    // Whoever asked will notice if its answer is lost.
    if (header.kind() != wire::Reply::KIND || header.has_route())
      remote.failure_detector.sent(remote.last_used);
    if (taken && header.request() != 0 && header.has_route() && payload.size() <= largest_unconfirmed &&
        remote.unconfirmed.size() < max_unconfirmed) {
      wire::Header& kept =
          remote.unconfirmed.emplace_back(remote.last_used, Frame{header, payload.owned()}).second.header;
      // If that is sent, this may have arrived too.
      kept.set_attempt(std::max(kept.attempt(), 1U));
    }
  } else {
    Frame frame{header, payload.owned()};
    taken = remote.waiting_bytes + frame.weight() <= limits::link_queue;
    if (taken) {
      remote.waiting_bytes += frame.weight();
      remote.waiting.push_back(std::move(frame));
    }
    reach(remote);
  }
  if (!taken) ++env_.counters.frames_dropped;
  schedule(remote);
  return taken;
}

Hold Links::hold(const Contact& contact, Watch watch) {
  PeerLinkState& remote = obtain(contact);
  Hold hold(remote.holds(watch));
  if (linked(contact.id) == nullptr) reach(remote);
  schedule(remote);
  return hold;
}

void Links::check(const Contact& contact) {
  PeerLinkState& remote = obtain(contact);
  if (linked(contact.id) == nullptr) {
    reach(remote);
  } else if (!remote.failure_detector.probing()) {
    send_keepalive(remote);
  }
  schedule(remote);
}

void Links::drop(PeerId peer) {
  PeerLinkState* remote = find(peer);
  if (remote == nullptr) return;
  abort_links(*remote, false);
  remote->interrupted = true;
  schedule(*remote);
}

const PeerLinkState* Links::linked(PeerId peer) const {
  const PeerLinkState* remote = find(peer);
  return remote != nullptr && remote->open() ? remote : nullptr;
}

std::vector<const PeerLinkState*> Links::all_linked() const {
  std::vector<const PeerLinkState*> all;
  for (const auto& [peer, remote] : remotes_) {
    if (linked(peer) != nullptr) all.push_back(remote.get());
  }
  return all;
}

bool Links::is_super(PeerId peer) const {
  const PeerLinkState* remote = find(peer);
  return remote != nullptr && remote->super;
}

bool Links::usable(const Contact& contact) const {
  const PeerLinkState* remote = find(contact.id);
  if (remote == nullptr) return contact.id != self_.id();
  if (remote->down) return false;
  return remote->active == LinkId::None || (remote->super && remote->contact.ring_id == contact.ring_id);
}

bool Links::gone_since(const Contact& contact, TimePoint time) const {
  const PeerLinkState* remote = find(contact.id);
  return remote != nullptr && !usable(contact) && (!remote->down || remote->failed_probe >= time);
}

bool Links::doubtful(PeerId peer) const {
  const PeerLinkState* remote = find(peer);
  return remote != nullptr && remote->failure_detector.probing() &&
         env_.now() >= remote->failure_detector.doubt_due();
}

void Links::on_opening(LinkId link, PeerId peer) {
  PeerLinkState* remote = find(peer);
  if (remote != nullptr && std::ranges::count(remote->links, link) == 0) remote->links.push_back(link);
}

/// A limited member is an edge peer under the name in its grant, whatever it says.
void Links::on_hello(LinkId link, const Greeting& greeting) {
  if (!roster_.is_limited(greeting.contact.id)) return take_greeting(link, greeting);
  Greeting corrected = greeting;
  corrected.super = corrected.first_release = false;
  corrected.contact.addresses.clear();
  const std::string& granted = roster_.name_of(greeting.contact.id);
  if (corrected.contact.name.folded() != granted) corrected.contact.name = *Name::parse(granted);
  take_greeting(link, corrected);
}

void Links::take_greeting(LinkId link, const Greeting& greeting) {
  const PeerId peer = greeting.contact.id;
  if (find(peer) == nullptr) obtain(greeting.contact);
  on_opening(link, peer);
  PeerLinkState& remote = *find(peer);

  const bool outdated = greeting.run == remote.run && greeting.revision < remote.revision;
  if (outdated && greeting.rtt == Duration::zero()) return;
  if (outdated && remote.active != LinkId::None) {
    // It opens its link, but the later Hello behind it is lost if that is closed as a duplicate.
    Greeting updated = greeting;
    updated.contact = remote.contact;
    updated.super = remote.super;
    updated.revision = remote.revision;
    return take_greeting(link, updated);
  }
  remote.revision = greeting.revision;
  const bool restarted = remote.run != 0 && remote.run != greeting.run;
  if (restarted) {
    std::erase(remote.links, link);
    abort_links(remote, false);
    remote.links.push_back(link);
    remote.interrupted = false;
  }
  const bool moved = !greeting.super || remote.contact.ring_id != greeting.contact.ring_id;
  const bool known_lost = remote.down.has_value();
  remote.contact = greeting.contact;
  remote.super = greeting.super;
  remote.run = greeting.run;
  remote.seen_at = greeting.remote;
  remote.punched = greeting.punched;
  remote.finds_twins = greeting.finds_twins;
  remote.first_release = greeting.first_release;
  if (greeting.dialled) remote.dialled = greeting.dialled;
  // A handshake may have waited for DNS or a lost packet, so it only stands in until there is an echo.
  // One that spanned a freeze must not stretch every wait to minutes. Nor may it replace the guess from an
  // open link, which bounds an echo that has spanned the same freeze.
  RoundTrip& rtt = remote.failure_detector.rtt;
  const bool belied = remote.active != LinkId::None && greeting.rtt > longest_plausible_rtt(rtt.smoothed());
  if (greeting.rtt > Duration::zero() && !belied) {
    if (!typical_.measured()) typical_ = RoundTrip(std::min(greeting.rtt, longest_first_guess));
    if (!rtt.measured()) rtt = RoundTrip(std::min(greeting.rtt, longest_plausible_rtt(typical_rtt())));
  }
  if (greeting.rtt > Duration::zero() || remote.active == LinkId::None) activate(remote, link);

  if (restarted && !known_lost) lost(peer);
  if ((restarted && !known_lost) || moved) vacated(peer);
  greeted(greeting);
  recover(remote);
  if (!typical_.measured() && remote.active != LinkId::None) check(remote.contact);
}

std::optional<LinkSessions::Incumbent> Links::incumbent(PeerId peer, std::uint64_t new_run) const {
  const PeerLinkState* remote = linked(peer);
  if (remote == nullptr || remote->run == new_run || doubtful(peer)) return std::nullopt;
  return LinkSessions::Incumbent{remote->active, remote->failure_detector.answer_time()};
}

void Links::activate(PeerLinkState& remote, LinkId link) {
  abort_links(remote, true);
  // Of two links the newer stays. Only the peer with the lower ID closes the other, so the two cannot each
  // pick a different one.
  if (self_.id() < remote.contact.id) {
    for (const LinkId other : remote.links) {
      if (other != link && link_sessions_.usable(other))
        link_sessions_.retire(other, wire::Goodbye::DUPLICATE);
    }
  }
  if (remote.state() == PeerLinkState::State::Silent) remote.interrupted = true;
  remote.active = link;
}

void Links::on_heard(PeerId peer) {
  PeerLinkState* remote = find(peer);
  if (remote == nullptr) return;
  if (remote->state() == PeerLinkState::State::Silent) return recover(*remote);
  if (!remote->open()) return;
  acknowledge_bulk(*remote);
  const bool was_probing = remote->failure_detector.probing();
  const bool was_quiet =
      env_.now() - remote->failure_detector.last_heard() > env_.settings.link_keepalive / 8;
  remote->failure_detector.heard(env_.now());
  std::erase_if(remote->unconfirmed, [&](const auto& sent) {
    return was_probing || env_.now() - sent.first >= remote->failure_detector.rtt.smoothed();
  });
  if (was_probing) schedule(*remote);
  if (was_quiet) reschedule(*remote);
}

void Links::recover(PeerLinkState& remote) {
  const bool was_down = std::exchange(remote.down, std::nullopt).has_value();
  remote.failure_detector.heard(env_.now());
  remote.attempt.reset();
  abort_links(remote, true);
  release_waiting(remote);
  if (remote.interrupted) {
    remote.interrupted = false;
    interrupted(remote.contact.id);
  }
  if (was_down) revived(remote.contact);
  schedule(remote);
}

void Links::on_frame(PeerId peer, wire::Header& header, const Payload& payload) {
  const PeerLinkState* remote = find(peer);
  if (screen && !screen(peer, header, payload)) {
    ++env_.counters.frames_dropped;
    return;
  }
  const Handler* handler = header.has_route() ? &on_routed : handlers_.find(header.kind());
  if (remote != nullptr && handler != nullptr) return (*handler)(remote->contact, header, payload);
  ++env_.counters.frames_skipped;
}

void Links::on_ended(LinkId link, PeerId peer, Ending ending) {
  PeerLinkState* remote = find(peer);
  if (remote == nullptr || std::erase(remote->links, link) == 0) return;
  if (remote->active == link) {
    const auto other =
        std::ranges::find_if(remote->links, [&](LinkId id) { return link_sessions_.usable(id); });
    remote->active = other == remote->links.end() ? LinkId::None : *other;
  }
  // A peer that closed a link as idle may be unable to dial back with the answer to what crossed its Goodbye.
  const bool crossed = ending == Ending::Retired && remote->held() && remote->active == LinkId::None;
  if (ending == Ending::Broken || crossed) remote->interrupted = true;
  if (ending == Ending::Twin && remote->active == LinkId::None) {
    // What the twin has said of itself must not be held against the peer.
    remote->run = 0;
    remote->super = true;
  }

  if (ending == Ending::Left) {
    fail(*remote);
  } else if (ending == Ending::Unopened) {
    if (remote->attempt) remote->attempt->next = env_.now();
  } else if (remote->active != LinkId::None) {
    if (remote->open() && remote->interrupted) {
      remote->interrupted = false;
      interrupted(peer);
    }
  } else if (remote->held() && !remote->down) {
    for (auto& [sent, frame] : std::exchange(remote->unconfirmed, {}))
      remote->waiting.push_back(std::move(frame));
    // A broken link is no proof of death. A crashed peer refuses the new dial at once.
    reach(*remote);
  } else if (!remote->attempt) {
    remote->failure_detector.abandon_probe();
  }
  schedule(*remote);
}

void Links::fail(PeerLinkState& remote) {
  env_.log.debug("lost {}", remote.contact.name.text());
  if (!remote.down) remote.down = env_.now();
  remote.failed_probe = std::min(remote.failure_detector.probe_begun(), env_.now());
  remote.attempt.reset();
  remote.failure_detector.abandon_probe();
  // What waited for this attempt is dropped first, so that frames which the handlers send are kept.
  std::erase_if(remote.waiting, [](const Frame& frame) { return !frame.header.has_route(); });
  std::vector<Frame> routed = std::exchange(remote.waiting, {});
  for (auto& [sent, frame] : std::exchange(remote.unconfirmed, {})) routed.push_back(std::move(frame));
  remote.waiting_bytes = 0;
  lost(remote.contact.id);
  vacated(remote.contact.id);
  for (Frame& frame : routed) returned(frame);
}

void Links::release_waiting(PeerLinkState& remote) {
  remote.waiting_bytes = 0;
  for (Frame& frame : std::exchange(remote.waiting, {})) {
    if (frame.header.has_route()) {
      returned(frame);
    } else {
      send(remote, frame.header, frame.payload);
    }
  }
}

void Links::abort_links(PeerLinkState& remote, bool only_dialling) {
  std::erase_if(remote.links, [&](LinkId link) {
    if (only_dialling && !link_sessions_.dialling(link)) return false;
    link_sessions_.abort(link);
    return true;
  });
  if (!only_dialling) remote.active = LinkId::None;
}

}  // namespace chordd
