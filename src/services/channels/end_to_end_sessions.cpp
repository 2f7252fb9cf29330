#include "services/channels/end_to_end_sessions.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_channels = 4096;
constexpr Duration locate_pause = 100ms;

/// What a frame to the other end is tagged with.
std::uint64_t other_end(std::uint64_t id) {
  return id ^ 1U;
}

}  // namespace

EndToEndSessions::EndToEndSessions(Overlay& overlay, NameLease& name_lease, Resolver& resolver)
    : key_pins(overlay.env),
      overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      resolver_(resolver),
      started_(env_.now()),
      pause_timer_(env_.clock, [this] {
        for (const auto& action : std::exchange(paused_, {})) action();
      }) {
  overlay.router.on_kind(wire::Segment::KIND, [this](const Arrival& arrival) { on_segment(arrival); });
  overlay.router.on_bounce(wire::Segment::KIND, [this](const wire::Bounce& bounce) {
    const auto found = sessions_.find(other_end(bounce.target().tag()));
    if (found != sessions_.end() && found->second->byte_stream_)
      found->second->byte_stream_->on_bounce(bounce);
  });
  overlay.self.moved.connect([this] {
    for (const auto& [id, session] : sessions_) {
      if (session->byte_stream_) session->byte_stream_->announce();
    }
  });
  overlay.roster.grown.connect([this](const auto& entries) { follow_roster(entries); });
  name_lease.changed.connect([this] { on_claim_changed(); });
}

/// A stream is between two keys and goes on, but messages are to and from a name.
void EndToEndSessions::on_claim_changed() {
  const bool taken = name_lease_.problem() && name_lease_.problem()->code == ErrorCode::NameTaken;
  for (const auto& [id, session] : sessions_) {
    if (!session->own_name_ || !session->byte_stream_ || (!taken && session->own_name_ == name_lease_.name()))
      continue;
    session->byte_stream_->reset();
    session->fail({ErrorCode::Unreachable, "this peer no longer has the name"});
  }
}

void EndToEndSessions::follow_roster(const std::vector<wire::RosterEntry>& fresh) {
  const Roster& roster = overlay_.roster;
  for (const auto& [id, session] : sessions_) {
    if (session->byte_stream_ && !roster.tolerates(session->location().peer))
      session->fail(make_error(ErrorCode::Unreachable, "{} is no member of this network any more",
                               quote(session->name().text())));
  }
  // The authority's word on a name replaces the key that was first seen under it, unless any peer could have
  // made that authority up.
  if (!roster.is_chosen()) return;
  const auto follow = [&](const wire::RosterEntry& entry) {
    const auto name = Name::parse(entry.name());
    const std::string pinned = name ? key_pins.trusted_fingerprint_of(*name) : std::string();
    const auto holders = pinned.empty() ? std::vector<PublicKey>() : roster.holders_of(*name);
    if (holders.size() == 1 && holders[0].fingerprint() != pinned) trust(*name, holders[0].fingerprint());
  };
  if (std::ranges::count(fresh, wire::RosterEntry::REVOCATION, &wire::RosterEntry::type) == 0) {
    std::ranges::for_each(fresh, follow);
  } else {
    for (const auto& [id, entry] : roster.entries()) follow(entry);
  }
}

void EndToEndSessions::later(std::function<void()> action) {
  paused_.push_back(std::move(action));
  pause_timer_.within(locate_pause);
}

wire::Note EndToEndSessions::welcome() const {
  wire::Note note;
  note.mutable_welcome()->set_run(overlay_.self.run());
  note.mutable_welcome()->set_uptime_ms(whole_ms<std::uint64_t>(env_.now() - started_));
  return note;
}

bool EndToEndSessions::drained() const {
  return std::ranges::all_of(sessions_, [](const auto& entry) { return entry.second->backlog() == 0; });
}

void EndToEndSessions::fail_all(const Error& error) {
  for (const auto& [id, session] : sessions_) {
    if (session->byte_stream_) session->byte_stream_->reset();
    session->fail(error);
  }
}

void EndToEndSessions::trust(const Name& name, const std::string& fingerprint) {
  key_pins.trust(name, fingerprint);
  for (const auto& [id, session] : sessions_) {
    if (!session->key_ || session->name() != name) continue;
    const auto known = key_pins.check(name, session->key_->fingerprint(), "here");
    if (known) continue;
    session->byte_stream_->reset();
    session->fail(known.error());
  }
}

std::shared_ptr<EndToEndSession> EndToEndSessions::add(std::uint64_t id, bool opener) {
  const auto session = sessions_[id] =
      std::make_shared<EndToEndSession>(overlay_, load_, other_end(id), opener);
  session->on_ended_ = [this, id] { sessions_.erase(id); };
  return session;
}

std::shared_ptr<EndToEndSession> EndToEndSessions::open(const Recipient& recipient, wire::Note::Open open,
                                                        Duration timeout) {
  // Neither this nor the other end's is zero, which is no tag.
  const auto session = add((env_.random.next() | 2U) & ~std::uint64_t{1}, true);
  session->name_ = recipient.name;
  session->deadline_.after(timeout);
  if (sessions_.size() <= max_channels) {
    later([this, session, recipient, open = std::move(open)] { locate(session, recipient, open); });
    pause_timer_.soon();
  } else {
    ++env_.counters.entries_refused;
    session->fail({ErrorCode::Overloaded, "this peer has too many channels open"});
  }
  return session;
}

void EndToEndSessions::locate(const std::shared_ptr<EndToEndSession>& session, const Recipient& recipient,
                              const wire::Note::Open& open) {
  if (session->ended_) return;
  if (name_lease_.problem()) return session->fail(*name_lease_.problem());
  const auto again = [=, this] { locate(session, recipient, open); };
  if (!name_lease_.held()) return later(again);
  resolver_.resolve(recipient, overlay_.rpc.upkeep_timeout(), [=, this](const Result<Binding>& binding) {
    if (session->ended_) return;
    if (!binding) {
      const ErrorCode code = binding.error().code;
      return code == ErrorCode::UnknownName || code == ErrorCode::WrongIdentity
                 ? session->fail(binding.error())
                 : later(again);
    }
    if (const auto allowed = overlay_.roster.check_sending(overlay_.self.id(), binding->location.peer);
        !allowed)
      return session->fail(allowed.error());
    const auto known = key_pins.check(recipient.name, binding->key.fingerprint(), "here");
    if (!known && recipient.fingerprint.empty()) return session->fail(known.error());

    if (open.purpose() == wire::Note::Open::MESSAGES) session->own_name_ = name_lease_.name();
    wire::Note note;
    (*note.mutable_open() = open).set_from(name_lease_.name().text());
    const std::string rest = std::exchange(session->unsent_, {});
    session->send(note);
    session->unsent_ += rest;
    session->on_secured_ = [this, &own = *session,
                            expected = binding->key](const PublicKey& key) -> Result<void> {
      if (key != expected)
        return make_error(ErrorCode::WrongIdentity, "somebody else has answered for {}",
                          quote(own.name().text()));
      key_pins.remember(own.name(), key.fingerprint());
      if (!own.closing_) own.deadline_.cancel();
      ++env_.counters.channels_opened;
      return {};
    };
    connect(session, binding->location);
  });
}

void EndToEndSessions::connect(const std::shared_ptr<EndToEndSession>& session, const Location& location) {
  session->connect(location, [this, &own = *session] { relocate(own); });
}

void EndToEndSessions::relocate(EndToEndSession& session) {
  if (session.name().text().empty() || session.looking_up_) return;
  session.looking_up_ = true;
  resolver_.resolve({session.name()}, overlay_.rpc.upkeep_timeout(),
                    [weak = session.weak_from_this()](const Result<Binding>& binding) {
                      const auto alive = weak.lock();
                      if (!alive) return;
                      alive->looking_up_ = false;
                      if (binding) alive->byte_stream_->relocate(binding->location);
                    });
}

void EndToEndSessions::on_segment(const Arrival& arrival) {
  wire::Segment segment;
  if (!parse(segment, arrival.header.meta()) || arrival.target.tag() <= 1) {
    ++env_.counters.frames_malformed;
    return;
  }
  const std::uint64_t id = arrival.target.tag();
  const bool opens = segment.opening() && !segment.reset() && id % 2 == 1;
  if (opens && !sessions_.contains(id)) accept(arrival);
  if (const auto found = sessions_.find(id); found != sessions_.end()) {
    const std::shared_ptr<EndToEndSession> session = found->second;
    if (session->byte_stream_ && session->location().peer == arrival.origin().peer)
      session->byte_stream_->on_segment(segment, arrival);
  } else if (!segment.reset()) {
    // One for another place may be for a twin, whose channel must go on.
    const std::optional<Location>& here = overlay_.self.location();
    if (!here || here->ring_id != RingId{arrival.target.ring_id()}) return;
    wire::Segment reset;
    reset.set_reset(true);
    wire::Header header = header_for<wire::Segment>();
    reset.SerializeToString(header.mutable_meta());
    address_to(header, arrival.origin(), other_end(id));
    overlay_.router.send(std::move(header), {});
  }
}

void EndToEndSessions::accept(const Arrival& arrival) {
  if (sessions_.size() >= max_channels) {
    ++env_.counters.entries_refused;
    return;
  }
  const auto session = add(arrival.target.tag(), false);
  session->deadline_.after(env_.settings.channel_timeout + 8 * overlay_.rpc.rto());
  session->on_secured_ = [peer = arrival.origin().peer](const PublicKey& key) {
    return key.peer_id() == peer ? Result<void>()
                                 : Error{ErrorCode::WrongIdentity, "another key has answered"};
  };
  // The first note stays in front, and so holds the others back, until its name has been checked.
  session->user.on_note = [this, &own = *session](const wire::Note& note, const Payload&) {
    if (!own.name().text().empty()) return false;
    own.name_ = Name::of(*own.key_);
    later([this, shared = own.shared_from_this(), note] { verify(shared, note.open()); });
    pause_timer_.soon();
    return false;
  };
  connect(session, arrival.origin());
}

void EndToEndSessions::verify(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open) {
  if (session->ended_) return;
  const auto name = Name::parse(open.from());
  if (!name || !check_label("channel", open.channel()) || !acceptors_.contains(open.purpose()))
    return session->refuse(make_error(ErrorCode::Refused, "{} does not know that kind of channel",
                                      quote(name_lease_.name().text())));
  session->name_ = *name;
  const std::string fingerprint = session->key_->fingerprint();
  Result<void> allowed = overlay_.roster.check_name(session->location().peer, *name);
  if (allowed) allowed = overlay_.roster.check_sending(session->location().peer, overlay_.self.id());
  if (!allowed) {
    refused(*session, open, allowed.error());
    return session->refuse(allowed.error());
  }
  if (key_pins.fingerprint_of(*name) == fingerprint) return admit(session, open);
  resolver_.resolve(
      {*name, fingerprint}, overlay_.rpc.upkeep_timeout(), [=, this](const Result<Binding>& binding) {
        if (session->ended_) return;
        if (!binding && binding.error().code != ErrorCode::WrongIdentity)
          return later([=, this] { verify(session, open); });
        const auto known =
            binding ? key_pins.check(*name, fingerprint, "on " + name_lease_.name().text()) : binding.error();
        if (!known) {
          refused(*session, open, known.error());
          return session->refuse(known.error());
        }
        key_pins.remember(*name, fingerprint);
        admit(session, open);
      });
}

void EndToEndSessions::admit(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open) {
  ++env_.counters.channels_opened;
  session->deadline_.cancel();
  if (open.purpose() == wire::Note::Open::MESSAGES) session->own_name_ = name_lease_.name();
  session->inbound_.pop_front();
  session->user = {};
  session->resume();
  acceptors_.at(open.purpose())(session, open);
}

}  // namespace chordd
