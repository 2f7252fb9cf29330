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
    const auto found = channels_.find(other_end(bounce.target().tag()));
    if (found != channels_.end() && found->second->byte_stream_)
      found->second->byte_stream_->on_bounce(bounce);
  });
  overlay.self.moved.connect([this] {
    for (const auto& [id, channel] : channels_) {
      if (channel->byte_stream_) channel->byte_stream_->announce();
    }
  });
  name_lease.changed.connect([this] { on_claim_changed(); });
}

/// A stream is between two keys and goes on, but messages are to and from a name.
void EndToEndSessions::on_claim_changed() {
  const bool taken = name_lease_.problem() && name_lease_.problem()->code == ErrorCode::NameTaken;
  for (const auto& [id, channel] : channels_) {
    if (!channel->own_name_ || !channel->byte_stream_ || (!taken && channel->own_name_ == name_lease_.name()))
      continue;
    channel->byte_stream_->reset();
    channel->fail({ErrorCode::Unreachable, "this peer no longer has the name"});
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
  return std::ranges::all_of(channels_, [](const auto& entry) { return entry.second->backlog() == 0; });
}

void EndToEndSessions::fail_all(const Error& error) {
  for (const auto& [id, channel] : channels_) {
    if (channel->byte_stream_) channel->byte_stream_->reset();
    channel->fail(error);
  }
}

void EndToEndSessions::trust(const Name& name, const std::string& fingerprint) {
  key_pins.remember(name, fingerprint);
  for (const auto& [id, channel] : channels_) {
    if (!channel->key_ || channel->name() != name) continue;
    const auto known = key_pins.check(name, channel->key_->fingerprint(), "here");
    if (known) continue;
    channel->byte_stream_->reset();
    channel->fail(known.error());
  }
}

std::shared_ptr<EndToEndSession> EndToEndSessions::add(std::uint64_t id, bool opener) {
  const auto channel = channels_[id] = std::make_shared<EndToEndSession>(overlay_, other_end(id), opener);
  channel->on_ended_ = [this, id] { channels_.erase(id); };
  return channel;
}

std::shared_ptr<EndToEndSession> EndToEndSessions::open(const Recipient& recipient, wire::Note::Open open,
                                                        Duration timeout) {
  // Neither this nor the other end's is zero, which is no tag.
  const auto channel = add((env_.random.next() | 2U) & ~std::uint64_t{1}, true);
  channel->name_ = recipient.name;
  channel->deadline_.after(timeout);
  if (channels_.size() <= max_channels) {
    later([this, channel, recipient, open = std::move(open)] { locate(channel, recipient, open); });
    pause_timer_.soon();
  } else {
    ++env_.counters.entries_refused;
    channel->fail({ErrorCode::Overloaded, "this peer has too many channels open"});
  }
  return channel;
}

void EndToEndSessions::locate(const std::shared_ptr<EndToEndSession>& channel, const Recipient& recipient,
                              const wire::Note::Open& open) {
  if (channel->ended_) return;
  if (name_lease_.problem()) return channel->fail(*name_lease_.problem());
  const auto again = [=, this] { locate(channel, recipient, open); };
  if (!name_lease_.held()) return later(again);
  resolver_.resolve(recipient, overlay_.rpc.upkeep_timeout(), [=, this](const Result<Binding>& binding) {
    if (channel->ended_) return;
    if (!binding) {
      const ErrorCode code = binding.error().code;
      return code == ErrorCode::UnknownName || code == ErrorCode::WrongIdentity
                 ? channel->fail(binding.error())
                 : later(again);
    }
    const auto known = key_pins.check(recipient.name, binding->key.fingerprint(), "here");
    if (!known && recipient.fingerprint.empty()) return channel->fail(known.error());

    if (open.purpose() == wire::Note::Open::MESSAGES) channel->own_name_ = name_lease_.name();
    wire::Note note;
    (*note.mutable_open() = open).set_from(name_lease_.name().text());
    const std::string rest = std::exchange(channel->unsent_, {});
    channel->send(note);
    channel->unsent_ += rest;
    channel->on_secured_ = [this, &own = *channel,
                            expected = binding->key](const PublicKey& key) -> Result<void> {
      if (key != expected)
        return make_error(ErrorCode::WrongIdentity, "somebody else has answered for {}",
                          quote(own.name().text()));
      key_pins.remember(own.name(), key.fingerprint());
      if (!own.closing_) own.deadline_.cancel();
      ++env_.counters.channels_opened;
      return {};
    };
    connect(channel, binding->location);
  });
}

void EndToEndSessions::connect(const std::shared_ptr<EndToEndSession>& channel, const Location& location) {
  channel->connect(location, [this, &own = *channel] { relocate(own); });
}

void EndToEndSessions::relocate(EndToEndSession& channel) {
  if (channel.name().text().empty() || channel.looking_up_) return;
  channel.looking_up_ = true;
  resolver_.resolve({channel.name()}, overlay_.rpc.upkeep_timeout(),
                    [weak = channel.weak_from_this()](const Result<Binding>& binding) {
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
  if (opens && !channels_.contains(id)) accept(arrival);
  if (const auto found = channels_.find(id); found != channels_.end()) {
    const std::shared_ptr<EndToEndSession> channel = found->second;
    if (channel->byte_stream_ && channel->location().peer == arrival.origin().peer)
      channel->byte_stream_->on_segment(segment, arrival);
  } else if (!segment.reset()) {
    wire::Segment reset;
    reset.set_reset(true);
    wire::Header header = header_for<wire::Segment>();
    reset.SerializeToString(header.mutable_meta());
    address_to(header, arrival.origin(), other_end(id));
    overlay_.router.send(std::move(header), {});
  }
}

void EndToEndSessions::accept(const Arrival& arrival) {
  if (channels_.size() >= max_channels) {
    ++env_.counters.entries_refused;
    return;
  }
  const auto channel = add(arrival.target.tag(), false);
  channel->deadline_.after(env_.settings.channel_timeout + 8 * overlay_.rpc.rto());
  channel->on_secured_ = [peer = arrival.origin().peer](const PublicKey& key) {
    return key.peer_id() == peer ? Result<void>()
                                 : Error{ErrorCode::WrongIdentity, "another key has answered"};
  };
  // The first note stays in front, and so holds the others back, until its name has been checked.
  channel->user.on_note = [this, &own = *channel](const wire::Note& note, const Payload&) {
    if (!own.name().text().empty()) return false;
    own.name_ = Name::of(*own.key_);
    later([this, shared = own.shared_from_this(), note] { verify(shared, note.open()); });
    pause_timer_.soon();
    return false;
  };
  connect(channel, arrival.origin());
}

void EndToEndSessions::verify(const std::shared_ptr<EndToEndSession>& channel, const wire::Note::Open& open) {
  if (channel->ended_) return;
  const auto name = Name::parse(open.from());
  if (!name || !check_label("channel", open.channel()) || !acceptors_.contains(open.purpose()))
    return channel->refuse(make_error(ErrorCode::Refused, "{} does not know that kind of channel",
                                      quote(name_lease_.name().text())));
  channel->name_ = *name;
  const std::string fingerprint = channel->key_->fingerprint();
  if (key_pins.fingerprint_of(*name) == fingerprint) return admit(channel, open);
  resolver_.resolve(
      {*name, fingerprint}, overlay_.rpc.upkeep_timeout(), [=, this](const Result<Binding>& binding) {
        if (channel->ended_) return;
        if (!binding && binding.error().code != ErrorCode::WrongIdentity)
          return later([=, this] { verify(channel, open); });
        const auto known =
            binding ? key_pins.check(*name, fingerprint, "on " + name_lease_.name().text()) : binding.error();
        if (!known) return channel->refuse(known.error());
        key_pins.remember(*name, fingerprint);
        admit(channel, open);
      });
}

void EndToEndSessions::admit(const std::shared_ptr<EndToEndSession>& channel, const wire::Note::Open& open) {
  ++env_.counters.channels_opened;
  channel->deadline_.cancel();
  if (open.purpose() == wire::Note::Open::MESSAGES) channel->own_name_ = name_lease_.name();
  channel->inbound_.pop_front();
  channel->user = {};
  channel->resume();
  acceptors_.at(open.purpose())(channel, open);
}

}  // namespace chordd
