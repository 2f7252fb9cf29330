#include "services/nat/direct_links.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"
#include "proto/messaging.pb.h"

namespace chordd {
namespace {

constexpr std::size_t peers_remembered = 1024;
/// Traffic is steady once so many frames have come over so long, without a longer gap.
constexpr int steady_frames = 3;
constexpr Duration steady_for = 1s;
constexpr Duration max_gap = 5s;
/// ICE gives up after some eight seconds.
constexpr Duration attempt_time = 10s;
/// After one failure, and growing tenfold with each further one.
constexpr Duration first_link_backoff = 10s;
constexpr int max_failures = 5;
constexpr Duration closed_after = 1min;
constexpr std::size_t max_credential = 256;

void encode_ice(const IceDescription& description, wire::IceDescription& message) {
  message.set_user(description.user);
  message.set_password(description.password);
  for (const IceDescription::Candidate& candidate : description.candidates) {
    wire::IceDescription::Candidate& out = *message.add_candidates();
    out.set_address(candidate.address.text());
    out.set_priority(candidate.priority);
    out.set_reflexive(candidate.reflexive);
  }
}

std::optional<IceDescription> decode_ice(const wire::IceDescription& message) {
  for (const std::string* text : {&message.user(), &message.password()}) {
    const bool plain = std::ranges::all_of(*text, [](char letter) { return letter > ' ' && letter <= '~'; });
    if (!plain || text->empty() || text->size() > max_credential) return std::nullopt;
  }
  IceDescription description{message.user(), message.password()};
  for (const wire::IceDescription::Candidate& each : message.candidates()) {
    if (description.candidates.size() == IceDescription::max_candidates) break;
    const auto address = Address::parse(each.address());
    if (address && address->family() != AddressFamily::Name && each.priority() != 0)
      description.candidates.push_back({*address, each.priority(), each.reflexive()});
  }
  return description;
}

/// Publications are put in order by their recipients.
bool has_plain_messages(const wire::Header& header) {
  wire::Envelope envelope;
  return header.kind() == wire::Envelope::KIND && parse(envelope, header.meta()) && !envelope.publications();
}

}  // namespace

DirectLinks::DirectLinks(Overlay& overlay, const Reachability& reachability, NatDetector& nat)
    : overlay_(overlay),
      env_(overlay.env),
      reachability_(reachability),
      nat_(nat),
      histories_(peers_remembered),
      review_timer_(env_.clock, [this] { review(); }) {
  overlay.rpc.serve(this, &DirectLinks::on_meet);
  overlay.rpc.serve(this, &DirectLinks::on_fence);
  overlay.links.on(this, &DirectLinks::on_mark);
  if (env_.settings.link_direct == 0) return;
  overlay.router.divert = [this](wire::Header& header, const Payload& payload) {
    return divert(header, payload);
  };
  overlay.links.greeted.connect([this](const Greeting& greeting) {
    if (attempts_.contains(greeting.contact.id)) open(greeting.contact.id);
    if (greeting.super && (greeting.punched || links_to(greeting.contact.id))) review_timer_.soon();
  });
  overlay.links.lost.connect([this](PeerId peer) { close(peer, true); });
  overlay.links.interrupted.connect([this](PeerId peer) { close(peer, true); });
  overlay.self.moved.connect([this] {
    for (const auto& [peer, link] : open_) echo(peer, 0);
  });
  overlay.self.changed.connect([this] {
    if (!open_.empty()) review_timer_.soon();
  });
  env_.traversal.addresses_changed.connect(
      [this] { histories_ = LruMap<PeerId, History>(peers_remembered); });
}

bool DirectLinks::divert(wire::Header& header, const Payload& payload) {
  if (header.route().to_size() > 1 && !open_.empty() && has_plain_messages(header)) {
    // A multicast is relayed. What was sent before it must not fall behind, nor what follows overtake.
    for (const wire::Target& each : header.route().to()) {
      if (const auto found = open_.find(PeerId{each.peer_id()}); found != open_.end())
        found->second.path->fall_back();
    }
  }
  if (overlay_.self.super() || header.route().to_size() != 1 || header.kind() == wire::Bounce::KIND)
    return false;
  const wire::Target& target = header.route().to(0);
  // Without a tag, data must not be sent twice, and so cannot risk the link.
  if (header.data() && target.tag() == 0) return false;
  const Location location{RingId{target.ring_id()}, PeerId{target.peer_id()}};
  if (const auto found = open_.find(location.peer); found != open_.end())
    return found->second.path->take(header, payload);
  if (header.data() && payload.size() > 0) note_traffic(location);
  return false;
}

bool DirectLinks::has_room() const {
  return open_.size() + attempts_.size() < env_.settings.link_direct && !overlay_.self.super();
}

void DirectLinks::note_traffic(const Location& location) {
  const PeerId peer = location.peer;
  if (!has_room() || peer == PeerId::None || peer == overlay_.self.id()) return;
  const TimePoint now = env_.now();
  History& history = histories_.obtain(peer);
  if (now < history.not_before || attempts_.contains(peer) || open_.contains(peer)) return;
  if (history.last < now - max_gap) {
    history.first = now;
    history.frames = 0;
  }
  history.last = now;
  history.frames = std::min(history.frames + 1, steady_frames);
  if (history.frames < steady_frames || now - history.first < steady_for || nat_.pending()) return;
  if (overlay_.links.linked(peer) != nullptr && overlay_.links.is_super(peer)) return;

  Attempt& attempt = begin(location, env_.random.nonzero(), true);
  ++env_.counters.direct_attempts;
  if (!history.straight_to_ice) return ask(attempt);
  gather(attempt, [this](Attempt& gathered) { ask(gathered); });
}

DirectLinks::Attempt& DirectLinks::begin(const Location& location, std::uint64_t id, bool own) {
  const PeerId peer = location.peer;
  attempts_.erase(peer);
  Attempt& attempt = attempts_
                         .try_emplace(peer, env_.clock,
                                      [this, peer] {
                                        if (History* history = histories_.find(peer))
                                          history->straight_to_ice = !attempts_.at(peer).ice;
                                        if (attempts_.at(peer).ice) nat_.doubt();
                                        give_up(peer, attempts_.at(peer).ice ? "ICE found no way through"
                                                                             : "the dial got no answer");
                                      })
                         .first->second;
  attempt.id = id;
  attempt.own = own;
  attempt.location = location;
  attempt.deadline.after(attempt_time + 4 * overlay_.rpc.rto());
  return attempt;
}

wire::Meet DirectLinks::introduction(const Attempt& attempt) const {
  wire::Meet message;
  message.set_attempt(attempt.id);
  overlay_.self.contact().encode(*message.mutable_contact());
  if (reachability_.verdict() != true || attempt.ice || overlay_.roster.is_limited(overlay_.self.id()))
    message.mutable_contact()->clear_addresses();
  const chord::NatInfo nat = nat_.findings();
  if (nat.mapping == chord::NatMapping::Symmetric) message.set_symmetric_at(nat.public_address);
  if (attempt.description) encode_ice(*attempt.description, *message.mutable_ice());
  return message;
}

void DirectLinks::ask(Attempt& attempt) {
  overlay_.rpc.ask<wire::Meet>(attempt.location, introduction(attempt), overlay_.rpc.upkeep_timeout(),
                               attempt.requests,
                               [this, &attempt](const auto& answer) { on_answer(attempt, answer); });
}

void DirectLinks::on_answer(Attempt& attempt, const Result<wire::Meet>& answer) {
  const PeerId peer = attempt.location.peer;
  const auto contact = answer ? Contact::decode(answer->contact()) : std::nullopt;
  if (!contact || contact->id != peer)
    return give_up(peer, answer ? "it has declined" : answer.error().message);
  attempt.name = contact->name;
  if (overlay_.links.linked(peer) != nullptr) return open(peer);
  const wire::Meet own = introduction(attempt);
  if (attempt.ice) {
    const auto remote = decode_ice(answer->ice());
    if (!remote) return give_up(peer, "its answer was malformed");
    return attempt.ice->connect(*remote);
  }
  if (!contact->addresses.empty() && !overlay_.roster.is_limited(peer))
    attempt.dialling = overlay_.links.hold(*contact, Watch::Loosely);
  if (!contact->addresses.empty() || !own.contact().addresses().empty()) return;
  // Behind one and the same NAT, their own addresses will do.
  if (!own.symmetric_at().empty() && !answer->symmetric_at().empty() &&
      own.symmetric_at() != answer->symmetric_at())
    return give_up(peer, "both are behind symmetric NAT", max_failures);
  gather(attempt, [this](Attempt& gathered) { ask(gathered); });
}

void DirectLinks::gather(Attempt& attempt, std::function<void(Attempt&)> then) {
  attempt.ice = env_.traversal.start_ice(
      attempt.own, nat_.server(), [&attempt, then = std::move(then)](const IceDescription& description) {
        attempt.description = description;
        then(attempt);
      });
}

void DirectLinks::on_meet(const Caller& caller, const wire::Meet& question) {
  const auto contact = Contact::decode(question.contact());
  if (!caller.origin || !contact || contact->id != caller.peer || caller.peer == overlay_.self.id()) {
    ++env_.counters.frames_malformed;
    return;
  }
  const auto found = attempts_.find(caller.peer);
  const bool known = found != attempts_.end();
  // Of two peers that ask each other, the one with the lower ID is answered.
  if (nat_.pending() || (known && found->second.own && overlay_.self.id() < caller.peer)) return;
  if (!known && !links_to(caller.peer) && !has_room()) return overlay_.rpc.reply(caller, wire::Meet());

  const bool repeated = known && found->second.id == question.attempt();
  Attempt& attempt = repeated ? found->second : begin(*caller.origin, question.attempt(), false);
  const PeerLinkState* remote = overlay_.links.linked(caller.peer);
  if (question.has_ice() && remote == nullptr) return answer_ice(caller, attempt, question);
  const wire::Meet answer = introduction(attempt);
  overlay_.rpc.reply(caller, answer);
  if (remote != nullptr) {
    // The other end may have lost the link.
    overlay_.links.check(remote->contact);
    open(caller.peer);
  } else if (answer.contact().addresses().empty() && !contact->addresses.empty() &&
             !overlay_.roster.is_limited(caller.peer)) {
    attempt.dialling = overlay_.links.hold(*contact, Watch::Loosely);
  }
}

void DirectLinks::answer_ice(const Caller& caller, Attempt& attempt, const wire::Meet& question) {
  if (attempt.description) return overlay_.rpc.reply(caller, introduction(attempt));
  const auto remote = decode_ice(question.ice());
  if (!remote) ++env_.counters.frames_malformed;
  if (!remote || attempt.ice) return;
  gather(attempt, [this, caller, remote](Attempt& gathered) {
    overlay_.rpc.reply(caller, introduction(gathered));
    gathered.ice->connect(*remote);
  });
}

void DirectLinks::on_fence(const Caller& caller, const wire::Fence& /*question*/) {
  overlay_.rpc.reply(caller, wire::Reply());
}

void DirectLinks::on_mark(const Contact& from, const wire::Mark& message) {
  if (!message.echo()) return echo(from.id, message.serial());
  const auto found = open_.find(from.id);
  if (found == open_.end()) return;
  if (message.has_ring_id()) found->second.path->on_moved(RingId{message.ring_id()});
  found->second.path->on_echo(message.serial());
}

void DirectLinks::echo(PeerId peer, std::uint64_t serial) {
  wire::Mark message;
  message.set_serial(serial);
  message.set_echo(true);
  if (const auto& location = overlay_.self.location()) message.set_ring_id(location->ring_id.value);
  overlay_.links.send(peer, message);
}

void DirectLinks::open(PeerId peer) {
  const PeerLinkState* remote = overlay_.links.linked(peer);
  // A link that was down counts only once its Hello has been dealt with.
  if (remote == nullptr) return review_timer_.soon();
  const auto attempt = attempts_.extract(peer);
  if (links_to(peer)) return;
  env_.log.info("opened a direct link to {}, by {}", remote->contact.name.text(),
                remote->punched ? "ICE" : "TCP");
  open_[peer] = {std::make_unique<DirectPath>(overlay_, attempt.mapped().location, remote->punched),
                 remote->contact.name, overlay_.links.hold(remote->contact, Watch::Closely), env_.now()};
  // Each end tells the other where it is, and asks, since the other may have opened earlier or may yet.
  echo(peer, 0);
  overlay_.links.send(peer, wire::Mark());
  review_timer_.within(closed_after / 4);
}

void DirectLinks::give_up(PeerId peer, std::string_view why, int failures) {
  const auto attempt = attempts_.extract(peer);
  if (!attempt.mapped().own) return;
  ++env_.counters.direct_failures;
  History& history = histories_.obtain(peer);
  history.failures = std::min(history.failures + failures, max_failures);
  const Duration pause = Backoff::Rule{first_link_backoff, Duration::max(), 10}.after(history.failures - 1);
  history.not_before = env_.now() + pause;
  if (const std::string& name = attempt.mapped().name.text(); !name.empty())
    env_.log.info("traffic to {} stays relayed for at least {}: {}", name, format_duration(pause), why);
}

void DirectLinks::close(PeerId peer, bool failed) {
  const auto closed = open_.extract(peer);
  if (!closed) return;
  closed.mapped().path->fall_back();
  if (env_.now() - closed.mapped().since > closed_after) histories_.erase(peer);
  if (!failed) return;
  if (overlay_.links.linked(peer) == nullptr) overlay_.links.drop(peer);
  env_.log.info("lost the direct link to {}; relaying", closed.mapped().name.text());
  if (env_.now() - closed.mapped().since >= first_link_backoff) return;
  ++env_.counters.direct_failures;
  History& history = histories_.obtain(peer);
  history.short_lives = std::min(history.short_lives + 1, 2 * max_failures);
  history.not_before = env_.now() + scaled(1s, std::pow(3.0, history.short_lives - 1));
}

void DirectLinks::review() {
  for (const PeerLinkState* remote : overlay_.links.all_linked()) {
    const PeerId peer = remote->contact.id;
    if (attempts_.contains(peer)) open(peer);
    if (!remote->super && !overlay_.self.super()) continue;
    close(peer, false);
    // A super peer can be dialled, and its links must carry bulk.
    if (remote->punched) overlay_.links.drop(peer);
  }
  std::vector<PeerId> idle;
  for (const auto& [peer, link] : open_) {
    if (env_.now() - link.path->last_used() >= closed_after) idle.push_back(peer);
  }
  for (const PeerId peer : idle) close(peer, false);
  if (!open_.empty()) review_timer_.within(closed_after / 4);
}

}  // namespace chordd
