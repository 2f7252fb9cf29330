#include "overlay/link_sessions.hpp"

#include <vector>

namespace chordd {
namespace {

/// TCP, TLS and admission take one each.
constexpr int round_trips_to_dial = 3;

Error unreachable(std::string_view why) {
  return Error{ErrorCode::Unreachable, std::string(why)};
}

}  // namespace

LinkSessions::LinkSessions(Environment& env, Self& self, Listener& listener)
    : env_(env), self_(self), listener_(listener) {
  env.transport.attach(*this);
  self.changed.connect([this] {
    ++revision_;
    for (const auto& [id, link] : links_) {
      if (link->state == State::Greeting || link->state == State::Open) send_hello(id, *link);
    }
  });
}

LinkSessions::Link& LinkSessions::add(LinkId id) {
  const auto on_deadline = [this, id] { reject(id, Error{ErrorCode::TimedOut, "no answer"}); };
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
  return env_.transport.send(link, lane_of(header), header_out_, payload);
}

void LinkSessions::retire(LinkId link, wire::Goodbye::Reason reason) {
  wire::Header header = header_for<wire::Goodbye>();
  header.set_data(true);  // Behind everything else that is queued.
  wire::Goodbye goodbye;
  goodbye.set_reason(reason);
  send(link, header, encode(goodbye));
  Link& retired = *links_.at(link);
  retired.state = State::Retiring;
  retired.deadline.after(env_.settings.link_handshake);
}

void LinkSessions::abort(LinkId link) {
  env_.transport.abort(link);
  Link* aborted = find_in(links_, link);
  if (aborted == nullptr || !aborted->done) {
    links_.erase(link);
    return;
  }
  // Whoever dialled it still gets an outcome, on the next turn.
  aborted->probe = true;
  aborted->state = State::Dialling;
  aborted->deadline.soon();
}

void LinkSessions::shut() {
  shut_ = true;
  std::vector<LinkId> unopened;
  for (const auto& [id, link] : links_) {
    if (link->state == State::Open) retire(id, wire::Goodbye::LEAVING);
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
  hello.set_super(self_.super());
  hello.set_run(self_.run());
  hello.set_revision(revision_);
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
  const Link* link = find_in(links_, id);
  if (link != nullptr && link->state >= State::Open) listener_.on_heard(link->peer);
}

void LinkSessions::on_frame(LinkId id, std::string_view header, const Payload& payload) {
  Link* found = find_in(links_, id);
  if (found == nullptr) return;
  Link& link = *found;
  env_.counters.bytes_received += header.size() + payload.size();
  const bool parsed = parse(header_in_, header);
  const std::uint32_t own_kind = header_in_.has_route() ? 0 : header_in_.kind();
  if (!parsed || (link.state == State::Greeting && own_kind != wire::Hello::KIND)) {
    ++env_.counters.frames_malformed;
    return reject(id, unreachable("it sent a malformed frame"));
  }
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
  if (link.peer == self_.id()) {
    env_.transport.close(id);
    if (hello.run() == self_.run()) return end(id, Ending::Unopened, link.peer);
    return end(id, Ending::Unopened,
               Error{ErrorCode::Refused, "it has this peer's identity; give each its own state directory"});
  }

  Greeting greeting{std::move(*contact), hello.super(), hello.run(), link.remote, link.dialled};
  greeting.revision = hello.revision();
  greeting.punched = link.punched;
  if (link.state == State::Greeting) {
    if (auto address = Address::parse(hello.reached_at())) greeting.reached_at = std::move(*address);
    greeting.rtt = (env_.now() - link.since) / (link.dialled ? round_trips_to_dial : 1);
    link.state = State::Open;
    link.deadline.cancel();
    ++env_.counters.links_opened;
  }
  const auto done = std::exchange(link.done, nullptr);
  listener_.on_hello(id, greeting);
  if (done) done(greeting.contact.id);
}

void LinkSessions::on_goodbye(LinkId id, const Payload& payload) {
  wire::Goodbye goodbye;
  const bool leaving = parse(goodbye, payload.view()) && goodbye.reason() == wire::Goodbye::LEAVING;
  env_.transport.close(id);
  end(id, leaving ? Ending::Left : Ending::Retired, unreachable("it closed the link"));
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
  const Link& link = *ended;
  if (!link.probe) listener_.on_ended(id, link.peer, link.state < State::Open ? Ending::Unopened : ending);
  if (link.done) link.done(outcome);
}

}  // namespace chordd
