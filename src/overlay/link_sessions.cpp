#include "overlay/link_sessions.hpp"

#include "core/timing.hpp"

#include <vector>

namespace chordd {
namespace {

/// A bit of Hello::features.
constexpr std::uint64_t speaks_topics = 1;

/// TCP, TLS and admission take one each.
constexpr int round_trips_to_dial = 3;
/// A new run that sends more than this is not kept waiting.
constexpr std::size_t max_held_back = 64 * limits::kib;

wire::Challenge challenge_in(const wire::Hello& hello, const Address& seen_at) {
  wire::Challenge challenge;
  challenge.set_peer_id(hello.contact().peer_id());
  challenge.set_run(hello.run());
  challenge.set_newcomer(hello.newcomer());
  challenge.set_age_ms(hello.age_ms());
  challenge.set_seen_at(seen_at.host);
  return challenge;
}

Error unreachable(std::string_view why) {
  return Error{ErrorCode::Unreachable, std::string(why)};
}

}  // namespace

LinkSessions::LinkSessions(Environment& env, Self& self, Listener& listener)
    : env_(env), self_(self), listener_(listener), twins_(env, self) {
  env.transport.attach(*this);
  self.changed.connect([this] {
    ++revision_;
    for (const auto& [id, link] : links_) {
      if (link->state != State::Dialling && link->state != State::Retiring) send_hello(id, *link);
    }
  });
}

LinkSessions::Link& LinkSessions::add(LinkId id) {
  const auto on_deadline = [this, id] {
    if (is(id, State::Contested)) return admit(id);
    reject(id, Error{ErrorCode::TimedOut, "no answer"});
  };
  Link& link = *(links_[id] = std::make_unique<Link>(env_.clock, on_deadline));
  link.since = env_.now();
  link.deadline.after(env_.settings.link_handshake);
  return link;
}

LinkId LinkSessions::dial(const Address& address, PeerId expected) {
  const LinkId id = env_.transport.dial(address);
  Link& link = add(id);
  link.peer = expected;
  link.dialled = address;
  return id;
}

void LinkSessions::dial(const Address& address, Callback<PeerId> done) {
  const LinkId id = dial(address, PeerId::None);
  links_.at(id)->done = std::move(done);
}

void LinkSessions::probe(const Address& address, PeerId expected, Duration timeout, Callback<PeerId> done) {
  Link& link = *links_.at(dial(address, expected));
  link.probe = true;
  link.done = std::move(done);
  link.deadline.after(timeout);
}

bool LinkSessions::is(LinkId id, State state) const {
  const Link* link = find_in(links_, id);
  return link != nullptr && link->state == state;
}

bool LinkSessions::send(LinkId link, const wire::Header& header, const Payload& payload) {
  header.SerializeToString(&header_out_);
  env_.counters.bytes_sent += header_out_.size() + payload.size();
  const Lane lane = header.data() && header.background() ? Lane::Background : lane_of(header);
  return env_.transport.send(link, lane, header_out_, payload);
}

void LinkSessions::retire(LinkId link, wire::Goodbye::Reason reason) {
  wire::Header header = header_for<wire::Goodbye>();
  // Behind everything else that is queued.
  header.set_data(true);
  header.set_background(true);
  wire::Goodbye goodbye;
  goodbye.set_reason(reason);
  const bool queued = send(link, header, encode(goodbye));
  Link& retired = *links_.at(link);
  retired.drain_until = env_.now() + (queued ? timing::on_slowest_link(limits::link_queue) : Duration());
  retired.state = State::Retiring;
  retired.deadline.after(env_.settings.link_handshake);
}

void LinkSessions::abort(LinkId link) {
  env_.transport.abort(link);
  contested_.erase(link);
  Link* aborted = find_in(links_, link);
  if (aborted == nullptr || !aborted->done) {
    links_.erase(link);
    return;
  }
  // Whoever dialled it still gets an outcome, on the next turn.
  aborted->probe = true;
  aborted->state = State::Dialling;
  aborted->contest.reset();
  aborted->deadline.soon();
}

void LinkSessions::close_if(const std::function<bool(PeerId)>& unwanted) {
  std::vector<LinkId> ids;
  for (const auto& [id, link] : links_) {
    if (link->state != State::Dialling && link->peer != self_.id() && unwanted(link->peer)) ids.push_back(id);
  }
  for (const LinkId id : ids) {
    env_.transport.close(id);
    end(id, Ending::Left, Error{ErrorCode::Refused, "it is no member of this network"});
  }
}

void LinkSessions::shut(wire::Goodbye::Reason reason) {
  shut_ = true;
  std::vector<LinkId> unopened;
  for (const auto& [id, link] : links_) {
    if (link->state == State::Open) retire(id, reason);
    if (link->state != State::Retiring) unopened.push_back(id);
  }
  for (const LinkId id : unopened) reject(id, Error{ErrorCode::NotConnected, "this peer is leaving"});
}

void LinkSessions::send_hello(LinkId id, const Link& link) {
  wire::Hello hello;
  hello.set_version(protocol_version);
  hello.set_oldest_version(oldest_protocol_version);
  self_.contact().encode(*hello.mutable_contact());
  if (!self_.super()) hello.mutable_contact()->clear_addresses();
  hello.set_features(speaks_topics);
  hello.set_super(self_.super());
  hello.set_run(self_.run());
  hello.set_revision(revision_);
  const wire::Challenge own = twins_.challenge();
  hello.set_newcomer(own.newcomer());
  hello.set_age_ms(own.age_ms());
  if (link.dialled) hello.set_reached_at(link.remote.text());
  send(id, header_for<wire::Hello>(), encode(hello));
}

void LinkSessions::on_open(LinkId id, const OpenedLink& opened) {
  Link& link = links_.contains(id) ? *links_.at(id) : add(id);
  const PeerId peer = opened.key.peer_id();
  if (shut_) return reject(id, unreachable("this peer has left"));
  if (link.peer != PeerId::None && link.peer != peer) return reject(id, unreachable("another peer is there"));
  if (link.probe) {
    env_.transport.close(id);
    return end(id, Ending::Unopened, peer);
  }
  link.peer = peer;
  link.remote = opened.remote;
  link.punched = opened.punched;
  link.state = State::Greeting;
  send_hello(id, link);
  listener_.on_opening(id, peer);
}

void LinkSessions::on_activity(LinkId id) {
  Link* link = find_in(links_, id);
  if (link == nullptr || link->state < State::Open) return;
  // The other end may have much to send before it closes.
  if (link->state == State::Retiring && env_.now() < link->drain_until)
    link->deadline.after(env_.settings.link_handshake);
  if (std::exchange(link->within_frame, true)) last_bulk_ = env_.now();
  listener_.on_heard(link->peer);
}

void LinkSessions::on_frame(LinkId id, std::string_view header, const Payload& payload) {
  Link* found = find_in(links_, id);
  if (found == nullptr) return;
  Link& link = *found;
  link.within_frame = false;
  const bool parsed = parse(header_in_, header);
  const std::uint32_t own_kind = header_in_.has_route() ? 0 : header_in_.kind();
  if (!parsed || (link.state == State::Greeting && own_kind != wire::Hello::KIND)) {
    ++env_.counters.frames_malformed;
    return reject(id, unreachable("it sent a malformed frame"));
  }
  if (link.state == State::Contested) return hold_back(id, link, header, payload);
  env_.counters.bytes_received += header.size() + payload.size();
  if (own_kind == wire::Challenge::KIND && header_in_.request() == 0) return on_challenge(id, payload);
  if (own_kind == wire::Ruling::KIND) return on_ruling(id, link, payload);
  if (own_kind == wire::Hello::KIND) return on_hello(id, link, payload);
  if (own_kind == wire::Goodbye::KIND) return on_goodbye(id, payload);
  listener_.on_frame(link.peer, header_in_, payload);
}

void LinkSessions::on_hello(LinkId id, Link& link, const Payload& payload) {
  if (link.state == State::Retiring) return;
  wire::Hello hello;
  const bool parsed = parse(hello, payload.view());
  if (parsed && (hello.oldest_version() > protocol_version || hello.version() < oldest_protocol_version)) {
    ++env_.counters.links_refused;
    env_.transport.close(id);
    return end(
        id, Ending::Broken,
        make_error(ErrorCode::Refused, "it speaks protocol versions {} to {}, and this peer {} to {}",
                   hello.oldest_version(), hello.version(), oldest_protocol_version, protocol_version));
  }
  auto contact = parsed ? Contact::decode(hello.contact()) : std::nullopt;
  if (!contact || contact->id != link.peer) {
    ++env_.counters.frames_malformed;
    return reject(id, unreachable("it sent a malformed hello"));
  }
  if (link.peer == self_.id()) return meet_own_identity(id, link, hello, contact->name);

  Greeting greeting{std::move(*contact), hello.super(), hello.run(), link.remote, link.dialled};
  greeting.revision = hello.revision();
  greeting.punched = link.punched;
  greeting.first_release = (hello.features() & speaks_topics) == 0;
  greeting.finds_twins = hello.age_ms() != 0;
  if (link.state == State::Greeting) {
    if (auto address = Address::parse(hello.reached_at())) greeting.reached_at = std::move(*address);
    greeting.rtt = (env_.now() - link.since) / (link.dialled ? round_trips_to_dial : 1);
    if (const auto incumbent = listener_.incumbent(link.peer, greeting.run)) {
      link.state = State::Contested;
      link.contest = std::make_unique<Contest>(Contest{std::move(greeting), incumbent->link});
      contested_.insert(id);
      link.deadline.after(incumbent->answer_time);
      send(incumbent->link, header_for<wire::Challenge>(), encode(challenge_in(hello, link.remote)));
      return;
    }
  }
  greet(id, link, greeting);
}

void LinkSessions::meet_own_identity(LinkId id, const Link& link, const wire::Hello& hello,
                                     const Name& name) {
  env_.transport.close(id);
  if (hello.run() == self_.run()) return end(id, Ending::Unopened, link.peer);
  twins_.meet(challenge_in(hello, link.remote), name);
  end(id, Ending::Unopened,
      Error{ErrorCode::Refused, "it has this peer's identity; one of the two needs a new one"});
}

void LinkSessions::greet(LinkId id, Link& link, const Greeting& greeting) {
  if (link.state != State::Open) {
    link.state = State::Open;
    link.deadline.cancel();
    ++env_.counters.links_opened;
  }
  const auto done = std::exchange(link.done, nullptr);
  listener_.on_hello(id, greeting);
  if (done) done(greeting.contact.id);
}

void LinkSessions::hold_back(LinkId id, Link& link, std::string_view header, const Payload& payload) {
  link.contest->held.emplace_back(header, payload.owned());
  link.contest->held_bytes += header.size() + payload.size() + limits::bundle_overhead;
  if (link.contest->held_bytes > max_held_back) admit(id);
}

void LinkSessions::on_challenge(LinkId id, const Payload& payload) {
  wire::Challenge challenge;
  if (parse(challenge, payload.view())) {
    send(id, header_for<wire::Ruling>(), encode(twins_.rule_on(challenge)));
  } else {
    ++env_.counters.frames_malformed;
  }
}

void LinkSessions::on_ruling(LinkId id, const Link& link, const Payload& payload) {
  wire::Ruling ruling;
  if (!parse(ruling, payload.view())) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (ruling.run() == self_.run()) return twins_.hear(ruling);
  const PeerId peer = link.peer;
  for (const LinkId rival : contested_by(id)) {
    if (!is(rival, State::Contested) || links_.at(rival)->contest->greeting.run != ruling.run()) continue;
    if (ruling.signature().empty()) {
      admit(rival);
      continue;
    }
    ++env_.counters.links_refused;
    send(rival, header_for<wire::Ruling>(), payload);
    env_.transport.close(rival);
    end(rival, Ending::Unopened,
        make_error(ErrorCode::Refused, "it has the identity of another peer, {:016x}", raw(peer)));
  }
}

std::vector<LinkId> LinkSessions::contested_by(LinkId incumbent) const {
  std::vector<LinkId> rivals;
  for (const LinkId id : contested_) {
    if (links_.at(id)->contest->incumbent == incumbent) rivals.push_back(id);
  }
  return rivals;
}

void LinkSessions::admit(LinkId id) {
  Link& link = *links_.at(id);
  const std::unique_ptr<Contest> contest = std::move(link.contest);
  contested_.erase(id);
  greet(id, link, contest->greeting);
  for (const auto& [header, payload] : contest->held) on_frame(id, header, payload);
}

void LinkSessions::on_goodbye(LinkId id, const Payload& payload) {
  wire::Goodbye goodbye;
  Ending ending = Ending::Retired;
  if (!parse(goodbye, payload.view())) goodbye.Clear();
  if (goodbye.reason() == wire::Goodbye::LEAVING) ending = Ending::Left;
  if (goodbye.reason() == wire::Goodbye::TWIN) ending = Ending::Twin;
  env_.transport.close(id);
  end(id, ending, unreachable("it closed the link"));
}

void LinkSessions::on_close(LinkId id, const std::optional<Error>& error) {
  const Ending ending = !error && retiring(id) ? Ending::Retired : Ending::Broken;
  end(id, ending, error.value_or(unreachable("it closed the link")));
}

void LinkSessions::reject(LinkId id, const Error& error) {
  env_.transport.abort(id);
  end(id, Ending::Broken, error);
}

void LinkSessions::end(LinkId id, Ending ending, const Result<PeerId>& outcome) {
  if (!links_.contains(id)) return;
  const std::unique_ptr<Link> ended = std::move(links_.at(id));
  links_.erase(id);
  contested_.erase(id);
  for (const LinkId rival : contested_by(id)) links_.at(rival)->deadline.soon();
  const Link& link = *ended;
  if (!link.probe) listener_.on_ended(id, link.peer, link.state < State::Open ? Ending::Unopened : ending);
  if (link.done) link.done(outcome);
}

}  // namespace chordd
